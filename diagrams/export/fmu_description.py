"""The XML that tells an importer what an FMU holds."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from ..realtime.step.law import Law

_TIME, _COST, _HOLD = "time", "J", "hold"


class Variable(NamedTuple):
    """One scalar of the FMU. Its place in the list is its value reference, as in fmu_instance.h."""

    name: str
    causality: str
    description: str
    start: float | bool | None = None


def variables(law: Law) -> list[Variable]:
    """Return the time, the inputs and the outputs."""
    found = [
        Variable(_TIME, "independent", "time in seconds"),
        Variable(_COST, "input", "the cost, measured at the present parameters; NaN if it is missing", 0.0),
        Variable(_HOLD, "input", "keeps the parameters still and ignores measurements", False),
        *(
            Variable(f"margins[{i}]", "input", "must stay at or above 0", 0.0)
            for i in range(law.inputs.margins)
        ),
    ]
    names, start = law.sampled.model.parameter_names, law.parts(law.start)
    for name, value in zip(law.inputs.entries, start.conditions.tolist(), strict=True):
        while any(name == variable.name for variable in found):
            name = f"condition_{name}"
        found.append(Variable(name, "input", "a measured condition; NaN keeps its last value", value))
    for name in (*names, *law.inputs.entries):
        if not name.isprintable():
            raise ValueError(f"the name {name!r} has a character that an FMU cannot hold; rename it")
    for stem, suffix, text in (
        ("theta", "", "the parameter to apply, probe included"),
        ("estimate", "_estimate", "the parameter without its ripple"),
    ):
        for i in range(law.n):
            name = names[i] + suffix if names else f"{stem}[{i}]"
            while any(name == variable.name for variable in found):
                name = f"theta_{name}"
            found.append(Variable(name, "output", text))
    for variable in _for_late_readings(law):
        while any(variable.name == other.name for other in found):
            variable = variable._replace(name=f"{variable.name}_")
        found.append(variable)
    return found


def _for_late_readings(law: Law) -> Iterator[Variable]:
    """Yield what a scheme has for readings that carry their own θ and age, and for a schedule."""
    inputs, start = law.inputs, law.parts(law.start)
    names = law.sampled.model.parameter_names
    if not inputs.delivery:
        return
    for parameter, condition in itertools.product(names or range(law.n), inputs.planned):
        yield Variable(
            f"schedule[{parameter}][{condition}]", "output", "the optimum's slope along the condition"
        )
    yield Variable("age", "input", "seconds since the reading was made; a late one needs its readback", 0.0)
    for i, value in enumerate(start.theta.tolist()):
        name = f"{names[i]}_readback" if names else f"readback[{i}]"
        yield Variable(name, "input", "the parameter that the reading really came from", value)
    if inputs.planned:
        for name, value in zip(inputs.entries, start.conditions.tolist(), strict=True):
            yield Variable(f"{name}_coming", "input", "the condition at the next step", value)
    yield Variable("new_reading", "input", "false lets a step pass without a reading", True)
    yield Variable("use_readback", "input", "false takes each reading as from the present parameters", False)
    if inputs.planned:
        yield Variable("use_coming", "input", "true if the conditions of the next step are known", False)


def model_description(law: Law, version: int, identifier: str, token: str, sources: list[str]) -> bytes:
    """Return modelDescription.xml."""
    root = Element(
        "fmiModelDescription",
        {
            "fmiVersion": f"{version}.0",
            "modelName": identifier,
            "guid" if version == 2 else "instantiationToken": token,
        },
        description=f"An extremum-seeking controller that steps every {law.dt!r} s",
        generationTool="bdseek",
    )
    state = "FMUstate" if version == 2 else "FMUState"
    abilities = ["canHandleVariableCommunicationStepSize", f"canGetAndSet{state}", f"canSerialize{state}"]
    kind = SubElement(root, "CoSimulation", dict.fromkeys(abilities, "true"), modelIdentifier=identifier)
    if version == 2:
        kind.set("canNotUseMemoryManagementFunctions", "true")
        SubElement(kind, "SourceFiles").extend(Element("File", name=name) for name in sources)
    else:
        kind.set("fixedInternalStepSize", repr(law.dt))
    SubElement(SubElement(root, "LogCategories"), "Category", name="logStatusError")
    SubElement(root, "DefaultExperiment", startTime="0", stepSize=repr(law.dt))
    listing, structure = SubElement(root, "ModelVariables"), SubElement(root, "ModelStructure")
    listed = variables(law)
    listing.extend(_element(variable, reference, version) for reference, variable in enumerate(listed))
    outputs = [reference for reference, variable in enumerate(listed) if variable.causality == "output"]
    # No output depends on an input, at the start or later, so that a loop through the FMU is not algebraic.
    for kind_of_unknown in ("Output", "InitialUnknown"):
        if version == 2:
            SubElement(structure, f"{kind_of_unknown}s").extend(
                Element("Unknown", index=str(reference + 1), dependencies="") for reference in outputs
            )
        else:
            structure.extend(
                Element(kind_of_unknown, valueReference=str(reference), dependencies="")
                for reference in outputs
            )
    return _text(root)


def build_description(identifier: str, sources: list[str]) -> bytes:
    """Return the buildDescription.xml of FMI 3."""
    root = Element("fmiBuildDescription", fmiVersion="3.0")
    configuration = SubElement(root, "BuildConfiguration", modelIdentifier=identifier)
    SubElement(configuration, "SourceFileSet", language="C99").extend(
        Element("SourceFile", name=name) for name in sources
    )
    return _text(root)


def _element(variable: Variable, reference: int, version: int) -> Element:
    is_boolean = isinstance(variable.start, bool)
    attributes: dict[str, Any] = {
        "name": variable.name,
        "valueReference": str(reference),
        "description": variable.description,
        "causality": variable.causality,
        "variability": "discrete" if is_boolean else "continuous",
    }
    if variable.causality == "output":
        attributes["initial"] = "calculated"
    start = {} if variable.start is None else {"start": repr(variable.start).lower()}
    if version == 3:
        return Element("Boolean" if is_boolean else "Float64", attributes | start)
    element = Element("ScalarVariable", attributes)
    SubElement(element, "Boolean" if is_boolean else "Real", start)
    return element


def _text(root: Element) -> bytes:
    ElementTree.indent(root)
    return ElementTree.tostring(root, encoding="UTF-8", xml_declaration=True)
