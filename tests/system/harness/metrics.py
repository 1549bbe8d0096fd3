"""Prometheus's text format."""

import re

SAMPLE = re.compile(r"(\w+)(?:\{(.*)\})? (\S+)")
LABEL = re.compile(r'(\w+)="((?:[^"\\]|\\.)*)"')


class Metrics:
    """One scrape. Names are given without the prefix."""

    def __init__(self, text, prefix):
        self.text, self.prefix = text, prefix + "_"
        self.types = dict(re.findall(r"^# TYPE (\w+) (\w+)$", text, re.MULTILINE))
        self.samples = []
        for line in text.splitlines():
            if line and not line.startswith("#"):
                match = SAMPLE.fullmatch(line)
                assert match, f"not a sample: {line!r}"
                labels = dict(LABEL.findall(match[2] or ""))
                self.samples.append((match[1], labels, float(match[3])))

    def series(self, name):
        """The labels and the value of each sample."""
        name = self.prefix + name
        found = [(labels, value) for other, labels, value in self.samples if other == name]
        family = re.sub("_(count|sum|bucket)$", "", name)
        assert found or name in self.types or family in self.types, f"no metric {name}"
        return found

    def sum(self, name, **wanted):
        wanted = {(label, str(value)) for label, value in wanted.items()}
        return sum(value for labels, value in self.series(name) if wanted <= labels.items())
