# @package _global_
# Infer Bi, and write the report.
study: {}
