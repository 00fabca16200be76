<?xml version="1.0" encoding="UTF-8"?>
<FDSNStationXML xmlns="http://www.fdsn.org/xml/station/1" schemaVersion="1.1">
<Source>Made up</Source><Created>2021-03-24T00:00:00Z</Created>
<Network code="XX">
  <Station code="ALFA" startDate="1960-01-01T00:00:00Z">
    <Latitude>46.25</Latitude><Longitude>7.5</Longitude><Elevation>1250</Elevation>
    <Site><Name>Upper valley</Name></Site>
  </Station>
  <Station code="NA" startDate="1960-01-01T00:00:00Z">
    <Latitude>46.5</Latitude><Longitude>-8.25</Longitude><Elevation>-30</Elevation>
    <Site><Name>Upper valley</Name></Site>
  </Station>
  <Station code="1E5" startDate="1960-01-01T00:00:00Z">
    <Latitude>-45.75</Latitude><Longitude>8.125</Longitude><Elevation>0</Elevation>
    <Site><Name>Upper valley</Name></Site>
  </Station>
</Network>
</FDSNStationXML>
