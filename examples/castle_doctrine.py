"""Did castle-doctrine laws, which states passed from 2005 to 2009, raise homicides?

Data: 50 states from 2000 to 2010 (Cheng and Hoekstra 2013), in the causaldata package.
Prints two tables, and saves an event study as castle.png.
"""

from causaldata import castle

import dcalreg
from dcalreg import DCal, DCalDiD

data = castle.load_pandas().data
controls = "l_income + unemployrt + poverty"
# post is 1 from a law's first full year, so the year before it is no clean base.
panel = {"time": "year", "unit": "sid", "anticipation": 1, "base_period": "universal"}

two_way = DCal.from_formula("l_homicide ~ post | 1", data, absorb=["sid", "year"], cluster="sid")
results = {
    "Two-way FE": two_way.fit(),
    "No controls": DCalDiD.from_formula("l_homicide ~ post | 1", data, **panel).fit(),
    "Calibrated": DCalDiD.from_formula(f"l_homicide ~ post | {controls}", data, **panel).fit(),
}
labels = {"l_homicide": "Log homicides", "post": "Castle doctrine", "sid": "State", "year": "Year"}
print(dcalreg.compare(results, labels=labels, title="Castle-doctrine laws and homicide"))

# Further from the laws, too few states are seen for a standard error.
events = results["Calibrated"].aggregate("event", window=(-6, 3))
print(events.summary())

ax = events.plot_event_study()
ax.set(xlabel="Years since the law's first full year", ylabel="Effect on log homicides")
ax.figure.savefig("castle.png", dpi=150)
