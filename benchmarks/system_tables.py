"""The tables of the single-item, two-echelon and fixed-lot systems that need no training."""

import time

from files import interval, model, records

import dpsolve

# Pramudyo and Luong's best (n, t, q), in the order of the sweeps in heuristics/.
PAPER = {
    4: ("vendor_order_cost", [(1, 1, 284), (1, 1, 285), (1, 2, 528), (1, 2, 532), (1, 3, 664)]),
    5: ("vendor_holding", [(5, 1, 282), (4, 1, 281), (3, 1, 281), (2, 1, 284), (1, 2, 532)]),
    6: ("retailer_holding", [(1, 2, q) for q in (573, 566, 550, 532, 499)]),
    7: ("lost_sale_cost", [(1, 2, q) for q in (516, 527, 532, 534, 540)]),
    8: ("space_penalty", [(1, 2, q) for q in (541, 538, 537, 532, 527, 525)]),
}


def lost_sales() -> list[dict]:
    table: dict[tuple, dict] = {}
    for record in records("compare", "heuristics/lost-sales"):
        case = {
            "demand": record["demand"]["kind"],
            "shortage": record["shortage"],
            "lead time": record["lead_time"],
        }
        row = table.setdefault(tuple(case.values()), case | {"optimal": f"{record['optimum']:.4f}"})
        row[record["policy"]] = f"{record['value']:.4f}"
    return list(table.values())


def reorder_points() -> list[dict]:
    found = records("compare", "heuristics/reorder-points")
    return [
        {"mean demand": r["demand"]["mean"], **r["settings"], "cost": f"{r['value']:.6f}"}
        for r in found
    ]


def order_up_to() -> list[dict]:
    rows = []
    for name, paper in (("case-1", 1302), ("case-1-as-printed", None), ("case-2", 1449)):
        row = {"case": name.replace("-", " ")}
        for charged in ("after-arrivals", "before-demand", "after-demand"):
            (record,) = records(
                "compare", f"models/two-echelon-{name}", f"storage_charged={charged}"
            )
            row |= {
                "levels": "{warehouse_level}, {store_level}".format(**record["settings"]),
                charged: interval(record),
            }
        rows.append(row | {"paper": paper})
    return rows


def _choice(settings: dict, value: float) -> str:
    return "({deliveries}, {cycle_time:g}, {lot})".format(**settings) + f": {value:.2f}"


def fixed_lot_tables() -> list[dict]:
    rows = []
    for number, (key, choices) in PAPER.items():
        found = records("compare", f"heuristics/fixed-lot-table-{number}")
        for choice, poisson, scaled in zip(choices, found, found[len(choices) :], strict=False):
            settings = dict(zip(("deliveries", "cycle_time", "lot"), choice, strict=True))
            theirs = dpsolve.evaluate(
                model("fixed-lot", cycle_demand="scaled", **{key: poisson[key]}),
                {"name": "fixed-lot", **settings},
            )
            rows.append(
                {
                    "table": number,
                    "parameter": f"{key.replace('_', ' ')} {poisson[key]}",
                    "paper, costed as scaled": _choice(settings, theirs.value),
                    "best, scaled": _choice(scaled["settings"], scaled["value"]),
                    "best, poisson": _choice(poisson["settings"], poisson["value"]),
                }
            )
    return rows


def fixed_lot_searches() -> list[dict]:
    base, rows = model("fixed-lot"), []
    least = dpsolve.evaluate(base, "fixed-lot").value
    for name, seed in [("fixed-lot", 0), *(("genetic", seed) for seed in range(5))]:
        began = time.perf_counter()
        policy = dpsolve.policy(base, name, seed=seed)
        seconds, value = time.perf_counter() - began, dpsolve.evaluate(base, policy).value
        search = "exact" if name == "fixed-lot" else f"genetic, seed {seed}"
        rows.append(
            {
                "search": search,
                "(n, t, q): cost": _choice(policy.settings, value),
                "% above exact": f"{100 * (value / least - 1):.3f}",
                "seconds": round(seconds, 2),
            }
        )
    return rows


MAKERS = (lost_sales, reorder_points, order_up_to, fixed_lot_tables, fixed_lot_searches)
