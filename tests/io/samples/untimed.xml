<?xml version='1.0' encoding='utf-8'?>
<q:quakeml xmlns="http://quakeml.org/xmlns/bed/1.2" xmlns:q="http://quakeml.org/xmlns/quakeml/1.2">
  <eventParameters publicID="smi:local/jaxloc/catalog">
    <event publicID="smi:local/jaxloc/event/1">
      <comment>
        <text>reading without a time, version 1: {"station": "B", "phase": "LR", "network": "XX", "location": "", "backazimuth_deg": 45.0, "backazimuth_sigma_deg": 5.0, "slowness_s_per_deg": 8.0, "slowness_sigma_s_per_deg": "inf", "associated": true}</text>
      </comment>
      <comment>
        <text>not located by jaxloc: converged</text>
      </comment>
      <pick publicID="smi:local/jaxloc/event/1/pick/1">
        <time>
          <value>2021-03-24T05:06:07.000000Z</value>
        </time>
        <waveformID networkCode="XX" stationCode="A"></waveformID>
        <phaseHint>P</phaseHint>
      </pick>
    </event>
    <event publicID="smi:local/jaxloc/event/2">
      <comment>
        <text>not located by jaxloc: too_few_data</text>
      </comment>
      <pick publicID="smi:local/jaxloc/event/2/pick/1">
        <time>
          <value>2021-03-24T06:06:07.000000Z</value>
        </time>
        <waveformID networkCode="XX" stationCode="A"></waveformID>
        <phaseHint>P</phaseHint>
      </pick>
    </event>
  </eventParameters>
</q:quakeml>
