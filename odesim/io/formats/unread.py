"""Formats that odesim knows but does not read, each with a way to get its data in."""

_SPIKE2 = "is a Spike2 file. In Spike2, use File > Export As with MATLAB data or Spreadsheet text"
_SIGNAL = "is a Signal (CFS) file. In Signal, use File > Export As with MATLAB data"
_PRISM = "is a Prism project. In Prism, export the data table as CSV"
_ORIGIN = "is an Origin project. In Origin, export the worksheet as ASCII"
_IGOR = "is an Igor experiment. In Igor, save its waves as Igor Binary or Igor Text"
_HEKA = (
    "is part of a HEKA recording that is no bundle. In PatchMaster, export the series as MATLAB, "
    "Igor or ASCII"
)
_OLD_EXCEL = "is an old or encrypted Excel workbook. Save it as .xlsx or CSV"
_SHEET = "is a spreadsheet of a kind that is not read. Save it as .xlsx or CSV"
_PICKLE = "is a Python pickle, which could run code. Save its arrays with numpy.savez"
_PACKED = "is compressed. Unpack it first"

BY_SIGNATURE = {
    b"\xd0\xcf\x11\xe0": _OLD_EXCEL,
    b"\x1f\x8b": _PACKED,
    b"7z\xbc\xaf": _PACKED,
    b"Rar!\x1a": _PACKED,
    b"DAT1\0": _HEKA,
    b"DATA\0": _HEKA,
    b"CEDFILE": _SIGNAL,
    b"TDSm": "is a LabVIEW TDMS file. Open it with NI's Excel add-in, and save it as .xlsx",
    b"CPYA ": _ORIGIN,
    b"CPYUA ": _ORIGIN,
    b"PAR1\x15": "is a Parquet table. Save it as CSV",
    b"\x80\x04\x95": _PICKLE,
    b"\x80\x05\x95": _PICKLE,
    b"version https://git-lfs": "is a Git LFS pointer, not the data. Run git lfs pull",
}
BY_SUFFIX = {
    **dict.fromkeys((".smr", ".smrx"), _SPIKE2),
    **dict.fromkeys((".pzf", ".pzfx", ".prism"), _PRISM),
    **dict.fromkeys((".opj", ".opju", ".ogw", ".ogwu"), _ORIGIN),
    **dict.fromkeys((".pxp", ".uxp"), _IGOR),
    **dict.fromkeys((".pul", ".pgf"), _HEKA),
    **dict.fromkeys((".ods", ".xlsb", ".numbers"), _SHEET),
    **dict.fromkeys((".pkl", ".pickle"), _PICKLE),
    ".cfs": _SIGNAL,
    ".adicht": "is a LabChart document. In LabChart, export it as text or as a MATLAB file",
    ".edr": "is a WinEDR file. In WinEDR, export it as an Axon (ABF) or WCP file",
}
