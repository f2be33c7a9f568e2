"""The audit's numbers in sentences. They say what is suspicious about a cue, and leave the verdict open."""

from collections.abc import Iterator
from typing import Any

from isv_xai.common.wording import counted

NEAR_COPIES = 0.72  # the median similarity above which a cue's members are hardly different things
LEADING = 3  # confirmed cues that the findings name
LIMITS = (
    "A confirmed cue is something that the model relies on. Whether it should is for you to judge from the "
    "crops: a face is a cue too.",
    "The audit cannot find what has no place in the image, such as a colour cast, blur or compression, nor "
    "what appears in fewer than three explained images of a class, or looks different each time.",
)


def with_sentences(summary: dict[str, Any]) -> dict[str, Any]:
    """The summary with its findings and limits, and a sentence for each cue."""
    cues = [
        cue | {"sentence": _cue_sentence(cue), "suspicious": list(_signs(cue))} for cue in summary["cues"]
    ]
    against = summary["against"]
    if against:
        against = against | {"cues": [cue | {"sentence": _fall_sentence(cue)} for cue in against["cues"]]}
    summary = summary | {"cues": cues, "against": against}
    findings = [*_on_accuracy(summary), *_on_earlier(summary), *_on_cues(summary), *_on_objects(summary)]
    return {"findings": findings, "limits": list(LIMITS), **summary}


def _cue_sentence(cue: dict[str, Any]) -> str:
    found = f"Found in {cue['images']:,} of {cue['of']:,} images called {cue['label']!r}."
    if (paste := cue["paste"]) is None:
        return f"{found} There is no image of another class to paste it on."
    turns = f"it turns {paste['turned']:.0%} of them; a control turns {paste['control_turned']:.0%}."
    if cue["confirmed"] and paste["turned"] <= paste["control_turned"]:
        turns += f" It raises their log-odds by {paste['effect']['mean']:.1f} more than the control."
    return f"{found} Pasted on other images {turns}"


def _signs(cue: dict[str, Any]) -> Iterator[str]:
    if cue["similarity"] >= NEAR_COPIES:
        yield "looks nearly the same each time"
    if cue["fixed_place"]:
        yield "keeps to one place"
    if cue["outside"] is not None and cue["outside"] > 0.5:
        yield "lies outside the object"
    if cue["errors"]:
        yield f"takes part in {counted(cue['errors'], 'error')}"


def _fall_sentence(cue: dict[str, Any]) -> str:
    before, after, fall = cue["before"], cue["after"], cue["fall"]
    turns = (
        f"Pasted on other images it turned {before['turned']:.0%} of them, and now turns "
        f"{after['turned']:.0%} (a control {after['control_turned']:.0%})."
    )
    effects = f"{before['effect']['mean']:.1f} to {after['effect']['mean']:.1f} in log-odds"
    if not cue["fell"]:
        return f"{turns} Its effect went from {effects}, which is no clear fall."
    left = "but it is still confirmed" if cue["remains"] else "and it is no longer confirmed"
    return f"{turns} Its effect fell from {effects}, by {fall['low']:.1f} to {fall['high']:.1f}, {left}."


def _on_accuracy(summary: dict[str, Any]) -> Iterator[str]:
    if summary["accuracy"] is None:
        yield f"The {counted(summary['images'], 'image')} have no labels, so the accuracy is unknown."
        return
    right = f"The model is right on {summary['accuracy']:.1%} of {counted(summary['labelled'], 'image')}."
    if not summary["confusions"]:
        yield right
        return
    worst = summary["confusions"][0]
    confusion = f"true {worst['true']!r}, predicted {worst['predicted']!r}"
    yield f"{right} Its commonest error is {confusion} ({counted(worst['count'], 'image')})."


def _on_cues(summary: dict[str, Any]) -> Iterator[str]:
    cues, explained = summary["cues"], counted(summary["explained"], "explained image")
    confirmed = [cue for cue in cues if cue["confirmed"]]
    if not cues:
        yield f"No cue was confirmed: no evidence recurs within a class among the {explained}."
    elif not any(cue["paste"] for cue in cues):
        yield "No cue was confirmed: the data set has no images of another class to paste them on."
    elif not confirmed:
        yield f"No cue was confirmed: of {len(cues)} from the {explained}, none clearly beats its control."
    else:
        yield f"Cues confirmed on the model: {len(confirmed)} of {len(cues)} tested, from {explained}."
    for cue in confirmed[:LEADING]:
        signs = f" Suspicious: it {', '.join(cue['suspicious'])}." if cue["suspicious"] else ""
        yield f"Cue {cue['id']}: {cue['sentence']}{signs}"


def _on_objects(summary: dict[str, Any]) -> Iterator[str]:
    if outside := summary["outside"]:
        objects = "the objects' boxes" if outside["boxes_only"] else "the objects"
        yield (
            f"In {counted(outside['images'], 'annotated image')}, {outside['evidence']['mean']:.0%} of the "
            f"evidence lies outside {objects}, as does {outside['area']:.0%} of the area."
        )


def _on_earlier(summary: dict[str, Any]) -> Iterator[str]:
    if not (against := summary["against"]):
        return
    if None not in (against["accuracy"], summary["accuracy"]):
        yield f"In the earlier audit, {against['audit']!r}, the accuracy was {against['accuracy']:.1%}."
    confirmed = [cue for cue in against["cues"] if cue["confirmed"]]
    if not confirmed:
        yield "The earlier audit confirmed no cue."
    for cue in confirmed[:LEADING]:
        yield f"Earlier cue {cue['id']}, for {cue['label']!r}: {cue['sentence']}"
