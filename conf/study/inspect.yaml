# @package _global_
# Show what is read from data.path.
study: {}
