"""A → B at a constant rate, and four subjects of whom two have moved after one unit of time."""

TABLE = "id,t,y\n1,0,A\n1,1,A\n2,0,A\n2,1,A\n3,0,A\n3,1,B\n4,0,A\n4,1,B\n"
COLUMNS = ("--subject", "id", "--time", "t", "--value", "y")
MODEL = """\
[data]
file = "visits.csv"
subject = "id"
time = "t"
value = "y"

[model]
states = ["A", "B"]

[transitions]
"A -> B" = { law = "Exponential", rate = 1 }
"""


def prepared(ctsmc, model=MODEL, table=TABLE):
    ctsmc.write("model.toml", model)
    ctsmc.write("visits.csv", table)
    return ctsmc
