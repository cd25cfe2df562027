"""The columns of a table that are read, and what each holds."""

from dataclasses import dataclass, field

from memkern.io.headers import Meaning
from memkern.io.options import Account, listing
from memkern.io.quantities import Quantity, RawName


@dataclass
class Plan:
    """The columns to read. `errors` and `shots` map a column of values to its companion."""

    names: list[str]
    meanings: list[Meaning | None]
    time: int | None = None
    state: int | None = None
    basis: int | None = None
    values: dict[int, Quantity] = field(default_factory=dict)
    errors: dict[int, int] = field(default_factory=dict)
    shots: dict[int, int] = field(default_factory=dict)
    raw: RawName | None = None

    def having(self, *roles: str) -> list[int]:
        return [i for i, one in enumerate(self.meanings) if one and one.role in roles]

    def meaning(self, column: int) -> Meaning:
        return self.meanings[column] or Meaning("ignore")

    def quoted(self, columns: list[int]) -> str:
        return listing([repr(self.names[i]) for i in columns], 20)


def describe_columns(plan: Plan, account: Account) -> None:
    """Add a line to the account for each column."""
    texts = dict.fromkeys(range(len(plan.names)), "not read")
    for owners, what in ((plan.errors, "standard error of"), (plan.shots, "number of shots for")):
        for column in set(owners.values()):
            word = "variance of" if plan.meaning(column).role == "variance" else what
            texts[column] = (
                f"{word} {listing([plan.names[i] for i in owners if owners[i] == column])}"
            )
    for column, quantity in plan.values.items():
        form = {"counts": ", as counts", "percent": ", in per cent"}.get(plan.meaning(column).form)
        texts[column] = quantity.describe().replace("?", "basis") + (form or "")
    if plan.time is not None:
        unit = plan.meaning(plan.time).unit
        texts[plan.time] = f"time, in {unit}" if unit else "time"
    if plan.state is not None:
        texts[plan.state] = "label of the trajectory"
    if plan.basis is not None:
        texts[plan.basis] = "basis of the measurement"
    width = min(max(map(len, plan.names)), 40)
    for column, text in texts.items():
        account.say(f"  {plan.names[column] or '(no name)':<{width}}  {text}")
