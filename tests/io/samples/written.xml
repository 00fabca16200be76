<?xml version='1.0' encoding='utf-8'?>
<q:quakeml xmlns="http://quakeml.org/xmlns/bed/1.2" xmlns:q="http://quakeml.org/xmlns/quakeml/1.2">
  <eventParameters publicID="smi:local/jaxloc/catalog">
    <event publicID="smi:local/jaxloc/event/007">
      <preferredOriginID>smi:local/jaxloc/event/007/jaxloc/1</preferredOriginID>
      <origin publicID="smi:local/jaxloc/event/007/jaxloc/1">
        <time>
          <value>1969-12-31T23:59:50.000001Z</value>
          <uncertainty>1.0</uncertainty>
          <confidenceLevel>90.0</confidenceLevel>
        </time>
        <latitude>
          <value>60.0</value>
          <uncertainty>0.05395929635512383</uncertainty>
          <confidenceLevel>90.0</confidenceLevel>
        </latitude>
        <longitude>
          <value>7.9</value>
          <uncertainty>0.07194572847349844</uncertainty>
          <confidenceLevel>90.0</confidenceLevel>
        </longitude>
        <depth>
          <value>9500.0</value>
          <uncertainty>8000.0</uncertainty>
          <confidenceLevel>90.0</confidenceLevel>
        </depth>
        <depthType>from location</depthType>
        <timeFixed>false</timeFixed>
        <epicenterFixed>false</epicenterFixed>
        <methodID>smi:local/jaxloc/solver/lm</methodID>
        <earthModelID>smi:local/jaxloc/model/my~20model.csv</earthModelID>
        <quality>
          <associatedPhaseCount>3</associatedPhaseCount>
          <usedPhaseCount>2</usedPhaseCount>
          <usedStationCount>2</usedStationCount>
          <standardError>0.25</standardError>
          <azimuthalGap>200.0</azimuthalGap>
          <secondaryAzimuthalGap>360.0</secondaryAzimuthalGap>
          <minimumDistance>0.25</minimumDistance>
          <maximumDistance>0.5</maximumDistance>
        </quality>
        <evaluationMode>automatic</evaluationMode>
        <comment>
          <text>status: converged</text>
        </comment>
        <comment>
          <text>flags: picks_set_aside</text>
        </comment>
        <creationInfo>
          <author>jaxloc</author>
        </creationInfo>
        <originUncertainty>
          <preferredDescription>uncertainty ellipse</preferredDescription>
          <minHorizontalUncertainty>4900.0</minHorizontalUncertainty>
          <maxHorizontalUncertainty>7500.0</maxHorizontalUncertainty>
          <azimuthMaxHorizontalUncertainty>11.0</azimuthMaxHorizontalUncertainty>
          <confidenceLevel>90.0</confidenceLevel>
          <confidenceEllipsoid>
            <semiMajorAxisLength>12000.0</semiMajorAxisLength>
            <semiMinorAxisLength>6000.0</semiMinorAxisLength>
            <semiIntermediateAxisLength>9000.0</semiIntermediateAxisLength>
            <majorAxisPlunge>90.0</majorAxisPlunge>
            <majorAxisAzimuth>0.0</majorAxisAzimuth>
            <majorAxisRotation>0.0</majorAxisRotation>
          </confidenceEllipsoid>
        </originUncertainty>
        <arrival publicID="smi:local/jaxloc/event/007/jaxloc/1/1">
          <pickID>smi:local/jaxloc/event/007/pick/1</pickID>
          <phase>P</phase>
          <azimuth>10.0</azimuth>
          <distance>0.5</distance>
          <timeResidual>-0.125</timeResidual>
          <timeWeight>0.0</timeWeight>
          <comment>
            <text>not used: outlier</text>
          </comment>
        </arrival>
        <arrival publicID="smi:local/jaxloc/event/007/jaxloc/1/2">
          <pickID>smi:local/jaxloc/event/007/pick/2</pickID>
          <phase>P</phase>
          <azimuth>10.0</azimuth>
          <distance>0.5</distance>
          <timeResidual>-0.125</timeResidual>
          <timeWeight>1.0</timeWeight>
        </arrival>
        <arrival publicID="smi:local/jaxloc/event/007/jaxloc/1/3">
          <pickID>smi:local/jaxloc/event/007/pick/3</pickID>
          <phase>S</phase>
          <azimuth>10.0</azimuth>
          <distance>0.5</distance>
          <timeResidual>-0.125</timeResidual>
          <timeWeight>1.0</timeWeight>
        </arrival>
      </origin>
      <pick publicID="smi:local/jaxloc/event/007/pick/1">
        <time>
          <value>1969-12-31T23:59:58.250000Z</value>
          <uncertainty>0.1</uncertainty>
        </time>
        <waveformID networkCode="" stationCode="ALFA"></waveformID>
        <phaseHint>P</phaseHint>
      </pick>
      <pick publicID="smi:local/jaxloc/event/007/pick/2">
        <time>
          <value>1970-01-01T00:00:00.000000Z</value>
          <uncertainty>0.2</uncertainty>
        </time>
        <waveformID networkCode="" stationCode="NA"></waveformID>
        <phaseHint>P</phaseHint>
      </pick>
      <pick publicID="smi:local/jaxloc/event/007/pick/3">
        <time>
          <value>1970-01-01T00:00:07.500000Z</value>
          <uncertainty>0.4</uncertainty>
        </time>
        <waveformID networkCode="" stationCode="1E5"></waveformID>
        <phaseHint>S</phaseHint>
      </pick>
    </event>
    <event publicID="smi:local/jaxloc/event/8">
      <comment>
        <text>not located by jaxloc: too_few_data</text>
      </comment>
      <pick publicID="smi:local/jaxloc/event/8/pick/1">
        <time>
          <value>2021-03-24T05:06:07.890000Z</value>
          <uncertainty>0.1</uncertainty>
        </time>
        <waveformID networkCode="" stationCode="ALFA"></waveformID>
        <phaseHint>P</phaseHint>
      </pick>
      <pick publicID="smi:local/jaxloc/event/8/pick/2">
        <time>
          <value>2021-03-24T05:06:12.340000Z</value>
          <uncertainty>0.2</uncertainty>
        </time>
        <waveformID networkCode="" stationCode="NA"></waveformID>
        <phaseHint>S</phaseHint>
      </pick>
    </event>
  </eventParameters>
</q:quakeml>
