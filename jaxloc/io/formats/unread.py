"""Formats that users mistake for input, each with its signature and what to do instead."""

_AS_LAYERS = "write its layers as CSV with the columns top_km, vp_km_s and vs_km_s"
_AS_STATIONS = "give the stations as StationXML, or as CSV with station, latitude and longitude"
_NEEDS_PICKS = "it holds origins, and locating needs their picks"
_WAVEFORMS = "jaxloc starts from picks, which a picker such as SeisBench makes of waveforms"
_NUMBER = r"[ \t]+[-+]?\d*\.?\d+\.?"

BINARY = (
    ("miniSEED", rb"\A(\d{6}[DRQM][ \0]|MS\x03)", _WAVEFORMS),
    ("SAC", rb"(?s)\A.{304}(\x06\0\0\0|\0\0\0\x06).{132}.{0,192}-12345  ", _WAVEFORMS),
    (
        "Parquet",
        rb"\APAR1[\x15\0]",
        "read it with pandas and pass the DataFrame, or save it as CSV",
    ),
    ("SQLite", rb"\ASQLite format 3\0", "export the table as CSV"),
)
"""Recognised by a file's first bytes."""

TEXT = (
    ("GSE or IMS waveform data", r"(?m)^WID[12] ", _WAVEFORMS),
    ("a GSE or IMS station list", r"(?im)^DATA_TYPE +(STATION|CHANNEL|NETWORK)", _AS_STATIONS),
    ("a GSE or IMS list of arrivals", r"(?im)^DATA_TYPE +ARRIVAL", "request a BULLETIN"),
    ("a GSE or IMS list of origins", r"(?im)^DATA_TYPE +(ORIGIN|EVENT)", "request a BULLETIN"),
    ("a RESP file", r"(?m)^B050F03 ", f"it has no coordinates; {_AS_STATIONS}"),
    ("a SAC pole-zero file", r"(?m)^ZEROS\s+\d+\s[^P]*^POLES\s", _AS_STATIONS),
    ("FDSN event text", r"(?im)^#? *EventID *\| *Time", f"{_NEEDS_PICKS}; request QuakeML"),
    ("FDSN network text", r"(?im)^#? *Network *\| *Description", "request level=station"),
    ("a ComCat catalogue", r"\Atime,latitude,longitude,depth,mag,", f"{_NEEDS_PICKS} as QuakeML"),
    ("a Global CMT catalogue", r"(?m)^CENTROID: |^half duration:", _NEEDS_PICKS),
    ("GeoJSON", r'\A\s*\{(?s:.{0,400})"type"\s*:\s*"Feature', "give CSV or QuakeML"),
    (
        "an ISC list of arrivals",
        r"(?m)^ *EVENTID *, *(TYPE *, *)?REPORTER",
        "request IMS1.0 or ISF",
    ),
    ("a NEIC machine-readable file", r"\AHY\d{8} \d{6}\.\d\d ", "convert it to QuakeML with ObsPy"),
    ("a Seismic Handler event file", r"(?m)^Onset time +:", "convert it to QuakeML with ObsPy"),
    ("an MLOC bulletin", r"(?m)^F +MNF v", "give the IMS1.0 or ISF bulletin that it came from"),
    (
        "HYPOSAT's input",
        r"(?m)^\S+ +\S+ +\d{4} [ \d]\d [ \d]\d [ \d]\d [ \d]\d +\d+\.\d+ +\d*\.\d+ +-?\d+\.",
        "write the onsets as CSV, or give HYPOSAT's output in ISF",
    ),
    ("hypoDD's control file", r"\Ahypo[Dd]{2}_2|(?im:^\* *(RELOC\.INP|IDAT\b))", _AS_LAYERS),
    (
        "hypoDD's differential times on their own",
        rf"\A\s*# *\d+[ \t]+\d+({_NUMBER})?[ \t]*\n\S+({_NUMBER}){{2,3}}[ \t]+[PS]",
        "give them to jaxloc relocate as --differences, beside picks such as the .pha file",
    ),
    (
        "hypoDD's list of events on its own",
        rf"\A\s*(\d{{6,8}}[ \t]+\d{{1,8}}({_NUMBER}){{8,9}}|\d+({_NUMBER}){{17,23}})[ \t]*\n",
        f"{_NEEDS_PICKS}, as in the .pha file; an event.dat may be --origins of jaxloc relocate",
    ),
    (
        "a Hypoinverse or HYPO71 summary",
        r"\A\s*(\d\d)?[ \d]{6} ?[ \d]{4}[ \d.]{4,6} ?"
        r"[ \d]\d[ NS-][ \d.]{4,5} ?[ \d]{2}\d[ EW-][ \d.]{9}",
        f"{_NEEDS_PICKS}, as in the archive file",
    ),
    (
        "a list of HYPO71 stations with neither decimal points nor hemispheres",
        r"(?m)^[ -][ *][A-Z][A-Z\d ]{3}[ \d]\d[ \d]{4}\d [ \d]{2}\d[ \d]{4}\d( [ \d-]{4}|$)",
        "write the points in the minutes, and E or W in column 23",
    ),
    (
        "Hypoinverse's commands",
        r"(?m)^(STA|CRH +\d+|PHS) +'",
        "give the files that its PHS, STA, CRH and DEL commands name",
    ),
    (
        "REAL's list of stations",
        rf"\A\s*-?\d+\.\d+{_NUMBER}([ \t]+\w+){{2}}[ \t]+[A-Z]\w\w{_NUMBER}[ \t]*\n",
        "put this header above it: longitude latitude network station channel elevation_km",
    ),
    ("VELEST's control file", r"(?im)^\*+ *olat +olon", "give the .cnv, .sta and .mod files"),
    ("an iLoc local model", r"(?m)^ *[\d.]+ +[\d.]+ +[\d.]+ +(x|MOHO|CONRAD) *$", _AS_LAYERS),
    ("a HYPOSAT local model", r"(?m)^ *[\d.]+ +[\d.]+ +[\d.]+ ?(MOHO|CONR) *$", _AS_LAYERS),
    (
        "NonLinLoc's settings",
        r"(?m)^(LOCFILES|LOCMETH|VGGRID|GTFILES|TRANS) ",
        "INCLUDE is not followed, so --stations needs the file with the GTSRCE lines themselves, "
        "and --model that with the LAYER lines",
    ),
)
"""Recognised by a file's opening lines."""

XML = {
    "xseed": ("XML-SEED", "give the dataless SEED or StationXML"),
    "inventory": ("an ArcLink inventory", _AS_STATIONS),
    "kml": ("KML", _AS_STATIONS),
}
"""Recognised by the outermost element."""
