"""The keywords of a deck that are refused, and the keywords that may be skipped without a word."""

import re

REFUSED = (
    *("CARFIN", "RADFIN", "RADFIN4", "REFINE", "COARSEN", "RADIAL", "SPIDER", "DUALPORO"),
    *("DUALPERM", "GDFILE", "IMPORT", "PERMXY", "PERMYZ", "PERMZX"),
)
LATER_SECTIONS = ("PROPS", "REGIONS", "SOLUTION", "SUMMARY", "SCHEDULE")

# Keywords that are not applied, and whose records may begin with a word that is no keyword.
ONE_RECORD = (
    *("RPTGRID", "RPTGRIDL", "RPTINIT", "GRIDUNIT", "MAPUNITS", "GRIDOPTS", "GDORIENT"),
    *("ENDSCALE", "SATOPTS", "EQLOPTS", "ROCKCOMP", "JFUNC"),
)
SEVERAL_RECORDS = ("FAULTS", "MULTFLT", "THPRESFT")

_HARMLESS = re.compile(
    r"""
    # Sections, boxes and titles
      RUNSPEC | GRID | EDIT | ENDBOX | TITLE | START | CART
    # Units, which are never converted
    | METRIC | FIELD | LAB | PVT-M | GRIDUNIT | MAPUNITS
    # Output
    | RPT\w+ | (NO)?ECHO | (NO)?WARN | (NO)?INSPEC | (NO)?RSSPEC | (NO)?MONITOR | (UNIF|FMT|MULT)IN
    | (UNIF|FMT|MULT)OUTS? | INIT | GRIDFILE | NOGGF | MESSAGES? | MSGFILE | NOSIM | SAVE | DEBUG
    | FILEUNIT | COLUMNS
    # The sizes of the simulator's tables, and its numerical methods
    | \w+DIMS? | NSTACK | NUPCOL | MEMORY | PARALLEL | IMPES | IMPLICIT | FULLIMP | AIM | CPR
    | NEWTRAN | OLDTRANR? | GRIDOPTS | NONNC | UDQPARAM
    # Fluids, and their interplay with the rock
    | OIL | WATER | GAS | DISGASW? | VAPOIL | VAPWAT | BLACKOIL | BRINE | POLYMER | SOLVENT | FOAM
    | CO2STORE | H2STORE | COMPS | EOS | THERMAL | TEMP | DIFFUSE | TRACERS | API | MISCIBLE
    | NOGRAV
    | ENDSCALE | SATOPTS | EQLOPTS | ROCKCOMP | JFUNC | THPRESFT | THCONR | HEATCR
    # Labels of cells and faults, which act only through other keywords
    | (FLUX|MULT|OPER|PINCH|FIP|SAT|PVT|EQL|IMB|ROCK)NUM | FAULTS
    """,
    re.X,
)


def is_harmless(keyword: str) -> bool:
    """Return whether a keyword is known to change neither the permeability nor the grid."""
    return _HARMLESS.fullmatch(keyword) is not None
