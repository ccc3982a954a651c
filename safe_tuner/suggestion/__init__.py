"""From one log, with nothing declared, to a study and the gains to try next. See docs/suggest.md.

`examination` reads the file's `channels` on one clock, gives them their `roles` by their `headings`
and by `behaviour`, and chooses a `window`. `suggesting` checks that the `step` shows enough, reads
the present gains (`law`), and writes the study that `task_text` declares.
"""

from safe_tuner.suggestion.examination import Examination, examine
from safe_tuner.suggestion.example import example_log
from safe_tuner.suggestion.suggesting import Suggestion, suggest

__all__ = ["Examination", "Suggestion", "examine", "example_log", "suggest"]
