"""One section of a study, without the report around it."""

from analysis.studies.questions import QUESTIONS


def section_of(name, inputs):
    result = QUESTIONS[name].compute(inputs)
    return None if result is None else QUESTIONS[name].section(result)
