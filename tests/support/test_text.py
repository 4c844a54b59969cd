"""Commands are quoted for the platform's shell."""

import shlex
import sys

import pytest

from fastlqg._support.text import shell_command


def test_a_posix_shell_gets_the_words_back():
    words = ["fastlqg", "my log.csv", '--u="a,b",c', "it's"]
    assert shlex.split(shell_command(words)) == words


@pytest.mark.parametrize(
    ("word", "quoted"),
    [
        (r"C:\logs\a.csv", r"C:\logs\a.csv"),
        ("--rest=0", "--rest=0"),
        ("--u=Heater 1", '"--u=Heater 1"'),
        ("--y=T1,T2", '"--y=T1,T2"'),
        ("--u=rig.u", '"--u=rig.u"'),
        ("--u=<inputs>", '"--u=<inputs>"'),
        ('--u="a,b"', '"--u=""a,b"""'),
        ("my logs\\", '"my logs\\\\"'),
        ("", '""'),
    ],
)
def test_windows_gets_double_quotes(monkeypatch, word, quoted):
    monkeypatch.setattr(sys, "platform", "win32")
    assert shell_command([word]) == quoted
