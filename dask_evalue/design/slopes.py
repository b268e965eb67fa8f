"""Whether the data can tell a group's random effects apart."""

from collections.abc import Sequence

from dask_evalue.design.encoder import Encoder, Grouping
from dask_evalue.design.summary import DataSummary
from dask_evalue.errors import listing


def slope_warnings(
    encoder: Encoder, groupings: Sequence[Grouping], summary: DataSummary
) -> list[str]:
    messages, variation, n_rows = [], summary.slopes, summary.n_rows
    for grouping in (g for g in groupings if g.name in variation):
        count, first = len(summary.labels[grouping.name].keys), grouping.blocks[0]
        width = max(sum(map(encoder.width, block)) for block in grouping.blocks)
        names = [name for term in first for name in encoder.column_names(term)]
        varies = variation[grouping.name].varies
        constant = [name for name, v in zip(names[1:], varies, strict=False) if not v]
        if count < n_rows <= count * width:  # lme4's check
            messages.append(
                f"The random effects on {grouping.name!r} are probably not identifiable: there "
                f"are {count * width:,} of them for {n_rows:,} rows. Remove a random slope."
            )
        elif constant and not first[0].factors:
            messages.append(
                f"The random slope of {listing(constant)} is not identifiable from the intercept, "
                f"since it is constant within each {grouping.name!r}. Make it a fixed effect only."
            )
    return messages
