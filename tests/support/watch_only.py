"""A stand-in for `engine.follow_window`, for checks of the watch that need no estimates."""

from packwatch.health import engine


def watch_only(pack, frames, rules, more_follow=False):
    if engine._watch(pack, frames, rules) is not None:
        engine.alert(pack, [])
