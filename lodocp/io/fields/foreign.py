"""Formats that hold no field that lodocp reads, so that none of them is taken for a table."""

import re
from pathlib import Path

from lodocp.io.fields.messages import refusal

_UNPACK = "unpack it first"
_MESH = "use read_mesh"
_ARRAY = "save it as .npy or NetCDF"
_MAP = "save it as GeoTIFF or an ESRI ASCII grid"
_IMAGE = "save it as PNG or TIFF"
_VOLUME = "save it as NRRD"
_TABLE = "save it as .xlsx or CSV"

# What a file starts with, what that makes it, and the remedy.
_BINARY = (
    (rb"\x1f\x8b", "a gzip archive", _UNPACK),
    (rb"BZh\d1AY", "a bzip2 archive", _UNPACK),
    (rb"\xfd7zXZ", "an xz archive", _UNPACK),
    (rb"\x28\xb5\x2f\xfd", "a Zstandard archive", _UNPACK),
    (rb"7z\xbc\xaf|Rar!\x1a", "a 7z or RAR archive", _UNPACK),
    (rb".{257}ustar[\0 ]", "a tar archive", _UNPACK),
    (rb"\xd0\xcf\x11\xe0", "an old Excel (.xls) or Office file", _TABLE),
    (rb"PAR1\x15", "a Parquet file", _TABLE),
    (rb"ARROW1\0", "an Arrow (Feather) file", _TABLE),
    (rb"SQLite format 3", "an SQLite database or GeoPackage", _MAP),
    (rb"\0\0\x27\x0a", "a shapefile", _MAP),
    (rb"EHFA_HEADER", "an ERDAS image", _MAP),
    (rb"DS[BR]B.{0,3}\0", "a Surfer grid", _MAP),
    (rb"GRIB.{3}[\1\2]", "a GRIB file", _ARRAY),
    (rb"\x0e\x03\x13\x01", "an HDF4 file", _ARRAY),
    (rb"SIMPLE  = ", "a FITS file", _ARRAY),
    (rb"\x80[\2-\5]", "a pickle, which is never loaded", _ARRAY),
    (rb"\0\0\0\x10[A-Z][A-Z\d ]{7}", "binary Eclipse output", "export the arrays as GRDECL"),
    (rb"roff-(bin|asc)", "a ROFF grid", "export the arrays as GRDECL"),
    (rb"%PDF-", "a PDF document", _TABLE),
    (rb"GIF8[79]a", "a GIF image", _IMAGE),
    (rb"RIFF.{4}WEBP", "a WebP image", _IMAGE),
    (rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51", "a JPEG 2000 image", _IMAGE),
    (rb"P[1-6]\s+(#[^\n]*\n)*\d+\s+\d+\s|P[Ff]\n\d|P7\nWIDTH", "a Netpbm (PGM) image", _IMAGE),
    (rb".{128}DICM", "a DICOM image", _VOLUME),
    (rb".{344}n[+i]1\0", "a NIfTI volume", _VOLUME),
    (rb"(ObjectType|NDims) *=", "a MetaImage volume", _VOLUME),
    (rb"# (AmiraMesh|Avizo)", "an Amira volume", _VOLUME),
    (rb"\$MeshFormat", "a Gmsh mesh", _MESH),
)
_TEXT = (
    (r"\$MeshFormat", "a Gmsh mesh", _MESH),
    (r"(#.*\n)*MeshVersionFormatted", "a Medit mesh", _MESH),
    (r"(\*\*.*\n)*\*(?i:heading|node|part)\b", "an Abaqus mesh", _MESH),
    (r"(?s:<.*)<(Xdmf|dolfin)|<(Xdmf|dolfin)", "an XDMF or DOLFIN mesh", _MESH),
    (r"ply\nformat |OFF\n\s*(#.*\n)*\d+ \d+ \d+\n", "a surface mesh", _MESH),
    (r"<\?xml|<(?i:!doctype|html|svg|table)", "an XML or HTML document", _TABLE),
    (r'\{\s*"|\[\s*[\[{]|\[\s*[-\d.]+\s*,', "JSON or a printed array", _ARRAY),
    (r"%%MatrixMarket", "a Matrix Market file", _ARRAY),
    (r"netcdf \S+ \{", "CDL text", "convert it with ncgen"),
    (r"DSAA\s", "a Surfer grid", _MAP),
    (r"(!.*\n)*@.*,\s*GRID\s*,", "a ZMAP grid", _MAP),
    (r"-996 +\d+ +[\d.]+ +[\d.]+ *\n", "an IRAP grid", _MAP),
    (r"ENVI\n", "an ENVI header", "read the data file beside it with dtype and shape"),
    (r"GOCAD \w+ \d", "a GOCAD object", _ARRAY),
    (r"(#.*\n)*~V", "a LAS well log", _TABLE),
    (r"(?i:(.*\n){0,3}\s*VARIABLES\s*=(.*\n){1,20}\s*ZONE\b)", "a Tecplot file", _TABLE),
    (r"(?s:.*)\bFoamFile\s*\{", "an OpenFOAM file", "convert it with foamToVTK"),
    (r"\s*'(FILEHEAD|INTEHEAD)'", "formatted Eclipse output", "export the arrays as GRDECL"),
)


def refuse_foreign_bytes(path: Path, head: bytes) -> None:
    """Refuse a file whose first bytes are those of another format."""
    for signature, kind, remedy in _BINARY:
        if re.match(signature, head, re.S):
            raise refusal(path, f"is {kind}, which read_field does not read; {remedy}")
    if path.suffix.lower() in (".sgy", ".segy"):
        raise refusal(path, f"is a SEG-Y file, which read_field does not read; {_ARRAY}")


def refuse_foreign_text(path: Path, text: str) -> None:
    """Refuse text of another format, whose numbers might pass for a matrix."""
    head = re.sub(r"\s*\n\s*", "\n", text[:4096]).lstrip()
    for signature, kind, remedy in _TEXT:
        if re.match(signature, head):
            raise refusal(path, f"is {kind}, which read_field does not read; {remedy}")
    if text.count("# name: ") > 1 and "# type: " in text:
        raise refusal(path, "holds several Octave variables as text; save them with -v7")
