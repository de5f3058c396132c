"""ROS 1 and ROS 2 bags, read without ROS."""

from .storage import is_bag

__all__ = ["is_bag"]
