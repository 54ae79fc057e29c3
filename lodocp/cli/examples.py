"""The examples that end each `--help`. They need no file of the user's, and run in their order."""

_BUILD = "lodocp build --coefficient 1 --gamma 1e-5 --output space.h5"
_SOLVE = "lodocp solve --coefficient 1 --target 1 --misfit 0.5 --output u.xdmf --plot u.png"
_EXAMPLES = {
    "lodocp": [_SOLVE, _BUILD, "lodocp solve --space space.h5 --target 1 2 3"],
    "inspect": [
        "printf '1 1 5\\n1 5 5\\n' > field.txt",
        "lodocp inspect field.txt",
        "lodocp inspect field.txt --phases 1=0.03 5=50 --json",
    ],
    "build": [_BUILD, "lodocp solve --space space.h5 --target 1 2 3"],
    "solve": [
        _SOLVE,
        "lodocp solve --coefficient 1 --size 2 1 --dirichlet left=1 right=0 --target 0.8 \\\n"
        "    --gamma 1e-4 --bounds 0 none --json",
        "lodocp solve --coefficient 1 --actuators a=point:0.3,0.5 b=region:0.6:0.8,0.4:0.6 \\\n"
        "    --target none --gamma 0 --price a=1,b=2 --bounds 0 3 --total 4 none --budget",
        "lodocp solve --coefficient 1 --actuators a=point:0.3,0.5 b=point:0.7,0.5 --gamma 1e-4 \\\n"
        "    --times 0:0.2:10 --target 1 --bounds 0 5 --ramp 20 --plot plan.png",
    ],
    "state": [
        "lodocp state --coefficient 1 --control 10 --plot y.png",
        "lodocp state --coefficient 1 --control -50 --obstacle -1",
    ],
}


def epilog(command: str) -> str:
    """Return the end of the help of a subcommand, or of "lodocp" itself."""
    return "\n  ".join(["examples:", *_EXAMPLES[command]])
