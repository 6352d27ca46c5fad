from tests.group.fixtures import copy_of_six, no_group_report, short_subject_reports, six

__all__ = ["copy_of_six", "no_group_report", "short_subject_reports", "six"]
