"""What `stratci.sample_size` returns, in each of its forms."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

from stratci.features.sample_size.plan import StudyPlan
from stratci.features.sample_size.text import describe_sample_size, format_protocol_paragraph
from stratci.features.sample_size.textbook import get_textbook_name
from stratci.rendering import tidy
from stratci.result import Result, format_notices


@dataclass(frozen=True, repr=False)
class SampleSizeResult(Result, StudyPlan):
    """`subjects` is the size and `power` its power. `point` has its standard error, and says how it was computed.

    `arms` has the size of each stratum's arms. A frame has a row for each size of the `curve`.
    """

    @property
    def sentence(self) -> str:
        """A paragraph for the protocol."""
        return format_protocol_paragraph(self)

    def to_dict(self) -> dict[str, Any]:
        """Return the object that `stratci sample-size --format json` prints."""
        from stratci_wire.convert import FORMAT_VERSION

        strata = zip(self.design.strata, self.arms, strict=True)
        return {
            "format_version": FORMAT_VERSION,
            **self._get_result_fields(),
            **self._get_setting_fields(),
            "options": dict(self.design.request.options),
            "strata": [stratum._asdict() | arms._asdict() for stratum, arms in strata],
            "curve": [asdict(point) for point in self.curve],
            "notices": [asdict(notice) for notice in self.notices],
            "reading_notices": [asdict(notice) for notice in self.reading_notices],
        }

    def _get_result_fields(self) -> dict[str, Any]:
        return asdict(self.point) | {
            "treated": self.treated,
            "control": self.control,
            "target_power": self.target,
            "finished": self.finished,
            "guarantee": self.guarantee.value,
            "rule": self.rule,
            "sentence": self.sentence,
            "textbook": get_textbook_name(self.design),
            "textbook_subjects": self.textbook_subjects,
            "textbook_power": self.textbook_power,
        }

    def _get_setting_fields(self) -> dict[str, Any]:
        design, request = self.design, self.design.request
        return {
            "method": request.method,
            "estimand": request.estimand.value,
            "alternative": request.alternative.value,
            "confidence": request.confidence,
            "margin": request.margin,
            "one_sided_alpha": float(design.test.alpha),
            "effort": request.effort,
            "ratio": design.ratio,
            "missing_share": design.missing_share,
            "missing": design.policy or request.missing,
            "replications": self.replications,
            "seed": self.seed,
        }

    def _format_lines(self) -> list[str]:
        return describe_sample_size(self)

    def _describe_reading(self) -> list[str]:
        return format_notices(self.reading_notices)

    def _describe_ending(self) -> list[str]:
        return format_notices(self.notices)

    def _build_frame_rows(self) -> Iterator[dict[str, Any]]:
        shared = tidy.get_analysis_columns(self.design.request)
        shared |= {"margin": self.design.request.margin, "one_sided_alpha": float(self.design.test.alpha)}
        return (shared | asdict(point) | {"chosen": point == self.point} for point in self.curve)

    def _format_csv(self) -> str:
        fields = self._get_result_fields() | self._get_setting_fields()
        values = {k: v for k, v in fields.items() if k not in tidy.ANALYSIS_COLUMNS}
        values |= {f"option:{name}": text for name, text in self.design.request.options.items()}
        for stratum, arms in zip(self.design.strata, self.arms, strict=True):
            values |= {f"treated:{stratum.label}": arms.treated, f"control:{stratum.label}": arms.control}
        values |= {name: str(value).lower() for name, value in values.items() if isinstance(value, bool)}
        texts = {name: value for name, value in values.items() if isinstance(value, str)}
        numbers = [(name, value) for name, value in values.items() if name not in texts]
        notices = [(f"notice:{notice.code}", notice.message) for notice in (*self.reading_notices, *self.notices)]
        cells = [*tidy.build_number_cells(numbers), *tidy.build_text_cells([*texts.items(), *notices])]
        shared = tidy.build_analysis_cells(self.design.request)
        return tidy.format_csv([[*tidy.ANALYSIS_COLUMNS, *tidy.STATISTIC_COLUMNS], *([*shared, *row] for row in cells)])

    def _render_page(self) -> bytes:
        from stratci.features.sample_size.page import render_sample_size_page

        return render_sample_size_page(self)
