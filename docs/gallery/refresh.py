"""Copies each example into its page, and draws its picture again. Takes names, or does all."""

import os
import re
import subprocess
import sys
from pathlib import Path

for page in sorted(Path(__file__).resolve().parent.glob("*.md")):
    if page.stem in sys.argv[1:] or not sys.argv[1:]:
        before, _, rest = page.read_text(encoding="utf-8").partition("```python\n")
        script = page.parent / re.findall(r"\]\((\S+\.py)\)", before)[-1]
        program, after = script.read_text(encoding="utf-8"), rest.partition("```\n")[2]
        page.write_text(f"{before}```python\n{program}```\n{after}", encoding="utf-8")
        pictures, quiet = page.parent.parent / "img/gallery", os.environ | {"MPLBACKEND": "agg"}
        subprocess.run([sys.executable, script], cwd=pictures, env=quiet, check=True)
