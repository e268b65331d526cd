# @package _global_
# The Hellinger distance against the loss, while a pinn trains.
study: {}
