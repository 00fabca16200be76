<?xml version="1.0" encoding="UTF-8"?>
<q:quakeml xmlns="http://quakeml.org/xmlns/bed/1.2" xmlns:q="http://quakeml.org/xmlns/quakeml/1.2">
<eventParameters publicID="smi:local/catalog">
<event publicID="smi:local/jaxloc/event/007">
  <origin publicID="smi:local/origin/007">
    <time><value>1969-12-31T23:59:50.00Z</value></time>
    <latitude><value>46.1</value></latitude><longitude><value>7.9</value></longitude>
  </origin>
  <pick publicID="smi:local/pick/1">
    <time><value>1969-12-31T23:59:58.250Z</value><uncertainty>0.1</uncertainty></time>
    <waveformID networkCode="" stationCode="ALFA"/><phaseHint>P</phaseHint>
  </pick>
  <pick publicID="smi:local/pick/2">
    <time><value>1969-12-31T23:59:60.000Z</value><uncertainty>0.2</uncertainty></time>
    <waveformID networkCode="" stationCode="NA"/><phaseHint>P</phaseHint>
  </pick>
  <pick publicID="smi:local/pick/3">
    <time><value>1970-01-01T00:00:07.500Z</value><uncertainty>0.4</uncertainty></time>
    <waveformID networkCode="" stationCode="1E5"/><phaseHint>S</phaseHint>
  </pick>
</event>
<event publicID="smi:local/jaxloc/event/8">
  <origin publicID="smi:local/origin/8">
    <time><value>2021-03-24T05:06:00.00Z</value></time>
    <latitude><value>46.2</value></latitude><longitude><value>7.8</value></longitude>
  </origin>
  <pick publicID="smi:local/pick/4">
    <time><value>2021-03-24T05:06:07.890Z</value><uncertainty>0.1</uncertainty></time>
    <waveformID networkCode="" stationCode="ALFA"/><phaseHint>P</phaseHint>
  </pick>
  <pick publicID="smi:local/pick/5">
    <time><value>2021-03-24T05:06:12.340Z</value><uncertainty>0.2</uncertainty></time>
    <waveformID networkCode="" stationCode="NA"/><phaseHint>S</phaseHint>
  </pick>
</event>
</eventParameters>
</q:quakeml>
