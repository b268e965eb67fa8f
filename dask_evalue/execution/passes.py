"""Passes over the data: a task for each block, merged in a tree."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate
from operator import itemgetter, methodcaller
from typing import Any

from dask.task_spec import Task, TaskRef

from dask_evalue import settings
from dask_evalue.arrays import Array, unchanged
from dask_evalue.block import Block
from dask_evalue.design.protocol import Builder, Design
from dask_evalue.design.summary import DataSummary, Range
from dask_evalue.execution.plan import Plan
from dask_evalue.execution.runner import Runner
from dask_evalue.io.table import Piece
from dask_evalue.procedure.passes import Job, Sums, View, both
from dask_evalue.resampling.blb import Sampler


class Reader:
    """A design's blocks. The first pass summarises them; if they are few, they are then kept."""

    def __init__(
        self,
        runner: Runner,
        design: Design,
        columns: Array | None = None,
        on_summary: Callable[[DataSummary], None] = DataSummary.verify,
    ) -> None:
        self.runner, self.design, self.on_summary = runner, design, on_summary
        self.partitions, self.builder = design.source(columns)
        self.width = len(design.layout.columns if columns is None else columns) + 2
        self.summary: DataSummary | None = None
        self._kept: list[Any] | None = None

    @property
    def lengths(self) -> Sequence[int] | None:
        return self.summary.lengths if self.summary else self.partitions.lengths

    @property
    def small(self) -> bool:
        size = settings.size("cache-size")
        return self.lengths is not None and 8 * self.width * sum(self.lengths) <= size

    def adopt(self, block: Block, summary: DataSummary) -> None:
        """Take the place of the first pass, for rows that were built and summarised elsewhere."""
        self.summary, self._kept = summary, [block]

    def count(self) -> int:
        if self.lengths is None:
            lengths = self.design.lengths(self.runner.scan)
            self.partitions = replace(self.partitions, lengths=lengths)
        return sum(self.lengths or ())

    def blocks(self, plan: Plan) -> list[Any]:
        """A node for each block, for a pass after the first."""
        if self._kept is not None:
            return self._kept
        plan.inputs = {**plan.inputs, **self.partitions.graph}
        builder = self.builder.knowing(self.summary) if self.summary else self.builder
        return self._nodes(plan, partial(_build, builder))

    def _nodes(self, plan: Plan, function: Callable[[Piece, int], Any]) -> list[Any]:
        nodes = self.partitions.nodes
        starts = accumulate(self.lengths or [0] * len(nodes), initial=0)
        shared = plan.share(function, len(nodes))
        return [
            Task(None, _call, shared, node, at) for node, at in zip(nodes, starts, strict=False)
        ]

    def run(self, stage: str, jobs: Sequence[Job]) -> tuple[list[Any], list[Any] | None]:
        """One pass. Gives each job's total, and the nodes of any subsets that a job gathered."""
        plan, first = Plan(stage), self.summary is None
        if first:
            plan.inputs = self.partitions.graph
            blocks = self._nodes(plan, partial(_build_and_summarise, self.builder))
        else:
            blocks = self.blocks(plan)
        keep = self._worth_keeping
        if keep or (self._kept is None and any(job.n_slices > 1 for job in jobs)):
            blocks = plan.over("read", unchanged, blocks, self.runner.width)

        wanted, hold = [], list(blocks) if keep else []
        for job in jobs:
            total = plan.merged(
                job.name, _parts(job, plan, blocks, first, self.runner.width), job.bulky
            )
            if job.n_subsets:
                hold += [plan.add("subset", _subset, total, first, i) for i in range(job.n_subsets)]
            if job.finish:
                finish = partial(_second, job.finish) if first else job.finish
                total = plan.add(f"finish-{job.name}", finish, total)
            wanted.append(total)

        totals, held = self.runner.run(plan, wanted, hold)
        if held is not None and keep:
            kept, held = held[: len(blocks)], held[len(blocks) :]
            self._kept = [Task(None, itemgetter(1), node) for node in kept] if first else kept
        if first:
            self.summary = summary = totals[0][0]
            totals = [total for _, total in totals]
            self.on_summary(summary)
        return totals, held

    @property
    def _worth_keeping(self) -> bool:
        # A lone block kept on one worker would draw every task to that worker.
        lone = len(self.partitions.nodes) == 1 and self.partitions.in_memory
        return self._kept is None and self.small and not (lone and self.runner.client)


def _parts(
    job: Job, plan: Plan, blocks: Sequence[Any], summarised: bool, threads: int
) -> list[TaskRef]:
    """The tasks whose results add up to the job's total, in the order of the rows."""
    sums = partial(_summarised_sums if summarised else _sums, job.sums)
    if job.n_slices == 1:
        return plan.over(job.name, sums, blocks, threads)
    assert not summarised
    shared = plan.share(partial(_of_slice, sums, job.n_slices), len(blocks) * job.n_slices)
    return [plan.add(job.name, shared, block, i) for block in blocks for i in range(job.n_slices)]


@dataclass(frozen=True)
class BlockPasses:
    """A reader's blocks, seen through any number of views."""

    reader: Reader
    views: tuple[View, ...] = ()

    @property
    def runner(self) -> Runner:
        return self.reader.runner

    @property
    def n_blocks(self) -> int:
        return len(self.reader.partitions.nodes)

    @property
    def lengths(self) -> Sequence[int] | None:
        return self.reader.lengths

    @property
    def small(self) -> bool:
        return self.reader.small

    @property
    def summary(self) -> DataSummary:
        assert self.reader.summary is not None
        return self.reader.summary

    def ranges(self) -> Range:
        return self.reader.design.ranges(self.summary)

    def count(self) -> int:
        return self.reader.count()

    def through(self, view: View) -> "BlockPasses":
        return BlockPasses(self.reader, (*self.views, view))

    def columns(self, columns: Array) -> "BlockPasses":
        design = self.reader.design
        if len(design.tiles) > 1:
            return BlockPasses(Reader(self.runner, design, columns), self.views)
        return self.through(methodcaller("with_columns", columns))

    def total(self, stage: str, sums: Sums, bulky: bool = False) -> Any:
        return self.totals(stage, [Job(stage, sums, bulky=bulky)])[0]

    def totals(self, stage: str, jobs: Sequence[Job]) -> list[Any]:
        return self.reader.run(stage, [replace(job, sums=self._seen(job.sums)) for job in jobs])[0]

    def gather(self, stage: str, sampler: Sampler, sums: Sums = len) -> tuple[Any, "Subsets"]:
        job = Job(stage, self._seen(partial(both, sums, sampler)), _first, sampler.count)
        (total,), nodes = self.reader.run(stage, [job])
        return total, Subsets(self, sampler, nodes)

    def by_tile(
        self,
        stage: str,
        beside: Array,
        sums: Callable[[Array, Block, Array], Any],
        finish: Callable[[Any], Any],
        per_column: Array,
    ) -> list[Any]:
        plan, design = Plan(stage), self.reader.design
        if len(design.tiles) == 1:
            job = Job(stage, partial(_whole_tile, sums, per_column, beside), finish)
            return self.totals(stage, [job])
        readers = [Reader(self.runner, design, columns) for columns in (beside, *design.tiles)]
        companions = [plan.add("read", unchanged, block) for block in readers[0].blocks(plan)]
        totals = []
        for tile, reader in zip(design.tiles, readers[1:], strict=True):
            task = partial(_paired, partial(sums, per_column[tile]), self.views)
            pairs = zip(companions, reader.blocks(plan), strict=True)
            total = plan.merged(stage, [plan.add(stage, task, *pair) for pair in pairs])
            totals.append(plan.add(f"finish-{stage}", finish, total))
        return self.runner.run(plan, totals)[0]

    def _seen(self, sums: Sums) -> Sums:
        return partial(_through, self.views, sums) if self.views else sums


@dataclass
class Subsets:
    """Random subsets that stay on the workers."""

    rows: BlockPasses
    sampler: Sampler
    nodes: list[Any] | None

    def map(self, stage: str, function: Callable[[int, Block | None], Any]) -> list[Any]:
        runner = self.rows.runner
        if self.nodes is None and not (runner.checkpoint and runner.checkpoint.has_next(stage)):
            with runner.checkpoint.paused():  # type: ignore[union-attr]
                self.nodes = self.rows.gather("subsets", self.sampler)[1].nodes
        return runner.map(stage, function, list(enumerate(self.nodes or ())))


def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


def _build(builder: Builder, piece: Piece, start: int) -> Block:
    return builder(piece, start, None)


def _build_and_summarise(builder: Builder, piece: Piece, start: int) -> tuple[DataSummary, Block]:
    summary = DataSummary([])
    return summary, builder(piece, start, summary)


def _sums(sums: Sums, block: Block) -> Any:
    return sums(block) if len(block) else None


def _summarised_sums(sums: Sums, built: tuple[DataSummary, Block]) -> tuple[DataSummary, Any]:
    return built[0], _sums(sums, built[1])


def _of_slice(sums: Sums, count: int, block: Block, index: int) -> Any:
    return sums(block.take(slice(len(block) * index // count, len(block) * (index + 1) // count)))


def _through(views: Sequence[View], sums: Sums, block: Block) -> Any:
    for view in views:
        block = view(block)
    return _sums(sums, block)


def _first(pair: tuple[Any, Any] | None) -> Any:
    return pair and pair[0]


def _second(function: Callable[[Any], Any], pair: tuple[Any, Any]) -> tuple[Any, Any]:
    return pair[0], function(pair[1])


def _subset(total: Any, summarised: bool, index: int) -> Block | None:
    pair = total[1] if summarised else total
    return Block.merge(*pair[1][index]) if pair and pair[1][index] else None


def _whole_tile(sums: Callable[..., Any], per_column: Array, beside: Array, block: Block) -> Any:
    return sums(per_column, block.with_columns(beside), block.X)


def _paired(sums: Callable[..., Any], views: Sequence[View], block: Block, tile: Block) -> Any:
    for view in views:
        block, tile = view(block), view(tile)
    return sums(block, tile.X) if len(block) else None
