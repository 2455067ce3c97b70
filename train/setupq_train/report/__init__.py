"""A comparison as one HTML page, with its figures as CSV and JSON beside it."""

from setupq_train.report.files import REPORT_FILES, write_report

__all__ = ["REPORT_FILES", "write_report"]
