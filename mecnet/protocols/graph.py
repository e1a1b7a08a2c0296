"""A task graph: each task is a networkx graph of stages, which run on the device and at one other place.

Try it: mecnet compare cell --protocol graph
"""

from collections.abc import Hashable

import networkx as nx
from simpy import Event
from simpy.events import ProcessGenerator

from mecnet import TaskNode


def fork_and_join() -> nx.DiGraph:
    """Returns the default graph. A first stage shrinks the input on the device, two stages then work on it in
    parallel, and a last stage joins their results."""
    graph = nx.DiGraph()
    graph.add_node("prepare", work=1, local=True)
    graph.add_nodes_from(["left", "right"], work=4)
    graph.add_node("join", work=1)
    graph.add_edges_from([("prepare", "left"), ("prepare", "right")], data=0.25)
    graph.add_edges_from([("left", "join"), ("right", "join")], data=0.05)
    return graph


class TaskGraph:
    """A stage starts once those before it have ended. It runs where the scenario's policy sends the task.

    Args:
        graph: A node's `work` is its weight in the task's cycles, and `local=True` keeps it on the device.
            An edge's `data` is a multiple of the task's input. It is sent only between different places.
        data: Multiplies the data of every edge.
    """

    def __init__(self, graph: nx.DiGraph | None = None, data: float = 1.0) -> None:
        self.graph, self.data = fork_and_join() if graph is None else graph, data
        if not (self.graph and nx.is_directed_acyclic_graph(self.graph)):
            raise ValueError("TaskGraph needs a directed graph with at least one stage and no cycle")
        self._order = list(nx.topological_sort(self.graph))
        self._work = dict(self.graph.nodes(data="work", default=1))
        self._pinned = {stage for stage, local in self.graph.nodes(data="local") if local}

    def task(self, task: TaskNode) -> ProcessGenerator:
        place = task.choose()
        ends: dict[Hashable, Event] = {}
        for stage in self._order:
            ready = task.env.all_of([ends[before] for before in self.graph.predecessors(stage)])
            ends[stage] = task.env.process(self._run(task, stage, place, ready))
        yield task.env.all_of(ends.values())

    def _run(self, task: TaskNode, stage: Hashable, place: str, ready: Event) -> ProcessGenerator:
        yield ready
        share = self._work[stage] / sum(self._work.values())
        if place != "local" and stage not in self._pinned:
            # A first stage needs the task's input, and a last one returns the task's output.
            before, after = self.graph.pred[stage], self.graph.succ[stage]
            up = self._crossing(before) * task.input if before else task.input
            down = self._crossing(after) * task.input if after else task.output
            # Under devices.theta a task may have no bits. A stage then takes its share of the upload's time.
            run = yield task.run(place, share, input=up if task.input else None, output=down)
            if run.done:
                return
        yield task.run("local", share)

    def _crossing(self, edges: dict[Hashable, dict[str, float]]) -> float:
        """Returns the data that crosses the radio on these edges of an offloaded stage, as a multiple of the
        task's input. Only edges whose other stage runs on the device count."""
        return self.data * sum(edge.get("data", 0) for other, edge in edges.items() if other in self._pinned)
