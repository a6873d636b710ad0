"""Two sectors, labour and capital, and one household, in Pyomo: who bears a tax on food?

It needs the pyomo extra. The wage is the numeraire, so Walras's law clears the labour market.
"""

import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements

import fastvi.pyomo  # noqa: F401

LABOUR_SHARE = {"food": 0.75, "goods": 0.25}
SPENDING_SHARE = {"food": 0.5, "goods": 0.5}
LABOUR = CAPITAL = 100

m = pyo.ConcreteModel()
m.sectors = pyo.Set(initialize=list(LABOUR_SHARE))
m.tax = pyo.Param(m.sectors, initialize=0, mutable=True)
m.output = pyo.Var(m.sectors, initialize=100)
m.price = pyo.Var(m.sectors, initialize=1)
m.rent = pyo.Var(initialize=1)
m.income = pyo.Var(initialize=200)
m.cost = pyo.Expression(m.sectors, rule=lambda m, s: m.rent ** (1 - LABOUR_SHARE[s]))

m.zero_profit = Complementarity(
    m.sectors,
    rule=lambda m, s: complements(m.output[s] >= 0, (1 + m.tax[s]) * m.cost[s] >= m.price[s]),
)
m.market = Complementarity(
    m.sectors,
    rule=lambda m, s: complements(
        m.price[s] >= 0, m.output[s] >= SPENDING_SHARE[s] * m.income / m.price[s]
    ),
)
hired = sum((1 - LABOUR_SHARE[s]) * m.cost[s] / m.rent * m.output[s] for s in m.sectors)
m.capital_market = Complementarity(expr=complements(m.rent >= 0, hired <= CAPITAL))
revenue = sum(m.tax[s] * m.cost[s] * m.output[s] for s in m.sectors)
m.budget = pyo.Constraint(expr=m.income == LABOUR + CAPITAL * m.rent + revenue)

solver = pyo.SolverFactory("fastvi")  # or SolverFactory("path", executable="fastvi")
for m.tax["food"] in (0, 0.25, 0.5):
    pyo.assert_optimal_termination(solver.solve(m))
    print(
        f"tax {m.tax['food'].value:.0%}: food {m.output['food'].value:.1f}, rent {m.rent.value:.3f}"
    )
