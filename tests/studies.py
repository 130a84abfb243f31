"""One section of a study, without the report around it."""

from analysis.studies.questions import QUESTIONS


def section_of(name, inputs):
    answer = QUESTIONS[name].answer(inputs)
    return answer and answer[1]
