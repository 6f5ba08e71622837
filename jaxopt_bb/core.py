"""The modules that the pickles of release 42d05f4 name, so that those still load."""

import sys

from jaxopt_bb.results import box, result, status

for _name, _module in {"bounds": box, "result": result, "status": status}.items():
    sys.modules[f"{__name__}.{_name}"] = _module
