"""A network's plan in words, and its result."""

from collections import defaultdict
from dataclasses import dataclass, field

from ..fixedpoint.describe import rows
from ..plans.result import Result
from .hosts import Hosts, Traffic
from .messages import Profile
from .ring import Ring
from .splitting import Splitting
from .topology import Average


@dataclass(repr=False)
class NetworkPlan:
    """`mapping` is T, callable on an array with one row for each agent."""

    algorithm: str
    mapping: Average
    text: str

    def __str__(self) -> str:
        return self.text

    def __repr__(self) -> str:
        return f"<Plan: {self.algorithm} with T = {self.mapping.name}>"


@dataclass(repr=False, kw_only=True)
class NetworkResult(Result):
    """`iterations` counts rounds. `variables` holds the shared value alone: the others stay private."""

    plan: NetworkPlan
    traffic: Traffic = field(default_factory=Traffic)

    def _rows(self) -> list[tuple[str, str]]:
        mapping, traffic = self.plan.mapping, self.traffic
        facts = [f"{mapping.count} agent{'s' * (mapping.count != 1)}", f"T = {mapping.name}"]
        facts += [f"{traffic.bytes:,} bytes in {traffic.exchanges:,} exchanges"] * bool(traffic.bytes)
        facts += [f"{traffic.rebuilt} rebuilt after losing a worker"] * bool(traffic.rebuilt)
        own = super()._rows()
        return [*own[:3], ("network", ", ".join(facts)), *own[3:]]


def explained(
    hosts: Hosts, profiles: list[Profile], mapping: Average, method: Splitting | Ring
) -> NetworkPlan:
    shape, private = profiles[0].shape, sum(profile.private for profile in profiles)
    shared = hosts.shared + (f"[{'×'.join(map(str, shape))}]" if shape else "")
    alike = defaultdict(list)
    for k, label in enumerate(hosts.labels):
        alike[method.work(k)].append(label)
    sections = {
        "agents": [f"{hosts.count}, {hosts.describe()}"],
        "variables": [f"{shared} is shared" + f"; {private:,} other entries stay private" * bool(private)],
        "each round": [
            labels[0] + f" and {len(labels) - 1} more" * (len(labels) > 1) + f": {work}"
            for work, labels in alike.items()
        ],
        "T": [f"{mapping.name}: {mapping.describe()}"],
        **method.describe(),
    }
    text = "\n".join(line for title, items in sections.items() for line in rows(title, items))
    return NetworkPlan(method.algorithm, mapping, text)
