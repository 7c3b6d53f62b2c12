"""The ways to make a `Data` from a table with named columns, and their options.

This is the one place where `_data` calls on `_io.tables`, which reads the table and gives back
plain columns. It is imported on first use, since data made from arrays need none of it.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Self, cast


class FromTables:
    """The class methods of `Data` that read tables."""

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        *,
        time: Hashable | None = None,
        value: Hashable | Sequence[Hashable],
        subject: Hashable | None = None,
        **options: Any,
    ) -> Self:
        """Data from the named columns of a pandas, Polars or Arrow table, with a row a reading.

        Args:
            frame: The table, or a dictionary of columns.
            time: The column of times.
            value: The column of readings, or a list of columns.
            subject: The column of subjects.
            **options: Those below.

        Keyword Args:
            every: In place of `time`: each subject's rows are this far apart, from 0.
            exact: The column that flags a jump at exactly the row's time.
            watched: The column that flags that no jump happened since the last row.
            weights: The column of the subjects' weights.
            elapsed: The column of how long each subject's first stay had already lasted.
            allowed: A column of flags for each state.
            covariates: A list of columns, or `{name: column}`. A column of labels becomes an
                indicator for each level but the first. "sex=F" is 1 where `sex` is F.
            drop_missing: Leave out the rows that lack a covariate, and say how many.
            time_unit: The unit in which dates and durations are counted.
            states: The model's states, in its order. The next three options need them.
            censored: `{code: states}`, for values that say only that the state is one of these.
            no_reading: States, such as death, that any reading rules out.
            known: A column that flags the rows whose value is the true state, free of error.
            exact_values: Values, such as death, that are entered at exactly their row's time.
            all_jumps_seen: The value is the state, and every jump has a row at its exact time.
            min_stay: A jump at the same time as the jump before it is moved later by this much.
            missing: Further values that stand for a missing reading or covariate.
            decimal: "." or ",", for numbers written as text.
            date_order: "dmy", "mdy" or "ymd", for dates written as text.
            similar_subjects: Whether a file's "p01" and "P01" are the "same" or "different".

        Returns:
            The data, with a row for each row of the table.

        Example:
            >>> table = {"id": [1, 1, 2], "years": [0, 1.5, 0], "stage": ["well", "ill", "well"]}
            >>> ct.Data.from_frame(table, subject="id", time="years", value="stage")
            Data(3 rows, 2 subjects)
        """
        return cls._read(frame, "readings", time=time, value=value, subject=subject, **options)

    @classmethod
    def from_stays(
        cls,
        table: Any,
        *,
        subject: Hashable,
        state: Hashable,
        to: Hashable,
        start: Hashable | None = None,
        stop: Hashable | None = None,
        duration: Hashable | None = None,
        status: Hashable | None = None,
        states: Sequence[Hashable] | None = None,
        covariates: Sequence[str] | Mapping[str, Hashable] = (),
        min_stay: Any = None,
        **options: Any,
    ) -> Self:
        """Data in which every jump is seen, from a table with a row for each stay (sojourn).

        A censored row that the next row continues is a change of covariates, not a new stay.

        Args:
            table: A frame, or the path of a file.
            subject: The column of subjects.
            state: The column of the state stayed in.
            to: The column of the next state. A stay is censored where it is missing or `state`.
            start: The column of the times at which the stays begin.
            stop: The column of the times at which they end.
            duration: In place of those two, the column of their lengths, in the order of the rows.
            status: For a table with a row for each transition at risk, as R's mstate has it: the
                column that is 1 in the row of the transition that happened.
            states: The model's states, against which the table is checked.
            covariates: As for `from_frame`. A row's values hold over its own stay.
            min_stay: A jump at the same time as the jump before it is moved later by this much.
            **options: Those of `read_table` that say how a table is read, and `weights`, `elapsed`,
                `censored` and `drop_missing`.

        Returns:
            The data, with a row at the start of each stay and at the end of a subject's last.

        Example:
            >>> table = {"id": [1, 1], "in": ["well", "ill"], "to": ["ill", None], "days": [30, 5]}
            >>> data = ct.Data.from_stays(table, subject="id", state="in", to="to", duration="days")
            >>> data.times.tolist()
            [0.0, 30.0, 35.0]
        """
        options |= {"subject": subject, "state": state, "to": to, "status": status}
        options |= {"start": start, "stop": stop, "duration": duration, "min_stay": min_stay}
        return cls._read(table, "stays", states=states, covariates=covariates, **options)

    @classmethod
    def from_events(
        cls,
        table: Any,
        *,
        subject: Hashable,
        first: Hashable,
        events: Mapping[Any, tuple[Hashable, Hashable]],
        states: Sequence[Hashable] | None = None,
        covariates: Sequence[str] | Mapping[str, Hashable] = (),
        min_stay: Any = None,
        **options: Any,
    ) -> Self:
        """Data in which every jump is seen, from a table with a row for each subject.

        Args:
            table: A frame, or the path of a file.
            subject: The column of subjects.
            first: The state that every subject enters at time 0.
            events: `{state: (time column, flag column)}`. The state is entered at that time if the
                flag is 1. Tied events happen in this order, and follow-up ends at the largest of
                the times.
            states: The model's states, against which `first` and `events` are checked.
            covariates: As for `from_frame`.
            min_stay: A jump at the same time as the jump before it is moved later by this much.
            **options: As for `from_stays`.

        Returns:
            The data, with a row at time 0, at each event, and at the end of follow-up.

        Example:
            >>> table = {"id": [1, 2], "days": [30, 90], "died": [1, 0]}
            >>> events = {"dead": ("days", "died")}
            >>> data = ct.Data.from_events(table, subject="id", first="alive", events=events)
            >>> data.times.tolist()
            [0.0, 30.0, 0.0, 90.0]
        """
        options |= {"subject": subject, "first": first, "events": events, "min_stay": min_stay}
        return cls._read(table, "events", states=states, covariates=covariates, **options)

    @classmethod
    def _read(cls, table: Any, shape: str, /, **options: Any) -> Self:
        from .._io.tables.reading import read

        arguments, labels = read(table, shape, options)
        return cast(Any, cls)(**arguments)._relabelled(**labels)
