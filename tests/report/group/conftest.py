from tests.group.fixtures import copy_of_six, short_subject_reports, six

__all__ = ["copy_of_six", "short_subject_reports", "six"]
