"""Kappa as others report it. `docs/benchmarks.md` gives the sources, and how their data differ from ours."""

KAPPA = {
    "prior": {"texas": 0.652, "shuguang": 0.171},
    "xnet": {"texas": 0.767, "italy": 0.340, "shuguang": 0.696, "gloucester": 0.637, "toulouse": 0.229},
    "acenet": {"texas": 0.720, "italy": 0.549, "shuguang": 0.689, "gloucester": 0.659, "toulouse": 0.294},
    "sccn": {"texas": 0.551},
    "can": {"texas": 0.548},
    "irg_mcs": {"italy": 0.739, "shuguang": 0.654, "yellow_river": 0.676, "gloucester": 0.715, "toulouse": 0.357},
    "irmad": {"taizhou": 0.932},
}
