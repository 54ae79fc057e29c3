"""Small Eclipse decks and MODFLOW 6 models, written into the current folder."""

from pathlib import Path

import numpy as np


def saved(name, text, encoding="utf-8"):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_bytes(text.encode(encoding))
    return name


def listed(values):
    return " ".join(f"{value:g}" for value in np.ravel(values))


def deck(edits="", depths="TOPS\n6*1500 /\n"):
    """A deck of 3 by 2 cells of 20 by 30, in two layers that are 4 and 8 thick."""
    grid = f"DX\n12*20 /\nDY\n12*30 /\nDZ\n6*4 6*8 /\n{depths}"
    rock = "PERMX\n12*50 /\nPERMY\n12*60 /\nPERMZ\n12*7 /\n"
    return saved("R.DATA", f"RUNSPEC\nDIMENS\n3 2 2 /\nGRID\n{grid}{rock}{edits}")


def block(name, body):
    return f"BEGIN {name}\n{body}\nEND {name}\n"


def aquifer(k, levels, delr=(20, 40, 60), delc=(30, 30), idomain=1, options="", packages=""):
    """A simulation whose model lies in the folder `gw`. Returns its NPF file.

    `k` is an array, or the text of its records. `levels` has the top and each bottom.
    """
    shape = (len(levels) - 1, len(delc), len(delr))

    def internal(values, shape):
        return f"INTERNAL\n{listed(np.broadcast_to(values, shape))}"

    levels = np.array([np.broadcast_to(level, shape[1:]) for level in levels])
    arrays = {"delr": delr, "delc": delc, "top": levels[0], "botm": levels[1:]}
    data = [f"{key}\n{internal(values, np.shape(values))}" for key, values in arrays.items()]
    data.append(f"idomain\n{internal(idomain, shape)}")
    sizes = "NLAY {}\nNROW {}\nNCOL {}".format(*shape)
    saved("gw/cells.dis", block("dimensions", sizes) + block("griddata", "\n".join(data)))
    saved("gw/a.nam", block("packages", f"DIS6 gw/cells.dis\nNPF6 gw/a.npf\n{packages}"))
    saved("mfsim.nam", block("models", "GWF6 gw/a.nam a"))
    records = k if isinstance(k, str) else internal(k, shape)
    return saved("gw/a.npf", block("options", options) + block("griddata", f"k\n{records}"))


def by_layer(*values):
    return np.reshape(values, (-1, 1, 1))
