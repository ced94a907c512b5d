"""The interface as facts about each of its parts. See `broken_promises`.

The default of `method` is left out. The seeded cases hold what leaving it out does.
"""

import inspect
import json
import re
from concurrent.futures import ThreadPoolExecutor

import bgp_dask as bgp

from .data import arrays, panel
from .running import answer, printed

# scikit-learn's other members come and go with its versions.
_INHERITED = ("get_params", "set_params")


def python_surface():
    names = [*bgp.__all__, "SketchedLinearRegression"]
    found = {"bgp_dask": [f"exports {name}" for name in bgp.__all__]}
    for name in names:
        value = getattr(bgp, name)
        if isinstance(value, type) and issubclass(value, Exception):
            bases = [base for base in value.__mro__[1:-1] if base.__module__ == "builtins"]
            found[name] = [f"derives from {base.__name__}" for base in bases]
        elif callable(value) and name not in ("Fit", "Plan", "Sketch"):  # users never call these
            found[f"{name}()"] = _signature(value)
    model = bgp.SketchedLinearRegression(random_state=0).fit(*arrays(50))
    sketch = bgp.sketch(*arrays(50), sketch_rows=16, seed=0)
    instances = {
        "Fit": model.result_,
        "Plan": bgp.plan(100, 2),
        "Sketch": sketch,
        "SketchedLinearRegression": model,
    }
    assert all(isinstance(instance, getattr(bgp, kind)) for kind, instance in instances.items())
    # The classes of these have no public names.
    instances["Fit.contrast() result"] = model.result_.contrast([1, 0, 0, 0])
    if "penalty_path" in names:
        instances["Path"] = bgp.penalty_path("y ~ x", panel(), alphas=[0.1], seed=0)
    for kind, instance in instances.items():
        members = [name for name in dir(instance) if name[0] != "_" or name == "_repr_html_"]
        if instance is model:
            members = [name for name in members if not _is_from_sklearn(model, name)]
        if isinstance(instance, tuple):
            members = instance._fields
        found[kind] = [f"has {name}" for name in members]
        for name in members:
            if inspect.ismethod(method := getattr(instance, name)):
                found[f"{kind}.{name}()"] = _signature(method)
    found["SketchedLinearRegression"] += [f"has {n}" for n in _INHERITED if hasattr(model, n)]
    return found


def _is_from_sklearn(model, name):
    bases = [base for base in type(model).__mro__ if base.__module__.startswith("sklearn")]
    return name != "score" and (name.endswith("_request") or any(name in vars(b) for b in bases))


def _signature(function):
    facts = []
    for position, (name, each) in enumerate(inspect.signature(function).parameters.items()):
        place = "" if each.kind is each.KEYWORD_ONLY else f" at {position}"
        facts.append(f"takes {name}, {each.kind.description}{place}")
        if each.default is not each.empty:
            facts += [] if name == "method" else [f"defaults {name} to {each.default!r}"]
        elif each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            facts.append(f"requires {name}")
    return facts


def command_surface():
    top = _help("")
    commands = [row.split()[0] for row in _rows(top[top.index("─ Commands") :])]
    with ThreadPoolExecutor(2) as pool:
        pages = dict(zip(commands, pool.map(_help, commands), strict=True))
    found = {f"bgp-dask {name}": _arguments(page) + _flags(page) for name, page in pages.items()}
    return {"bgp-dask": _flags(top)} | found


def _help(command):
    return re.sub(r"\x1b\[[\d;]*m", "", printed(f"{command} --help"))


def _rows(page):
    """The rows of its panels, with wrapped lines joined."""
    text = "\n".join(re.findall(r"^│ (.*?) *│$", page, re.MULTILINE))
    return re.sub(r"\n {8,}", " ", text).splitlines()


def _arguments(page):
    facts = []
    for i, word in enumerate(re.search(r"\[OPTIONS\](.*)", page)[1].split()):
        name = re.search(r"[A-Z_]+", word)[0]
        facts.append(f"takes {name} at {i}")
        facts += [f"takes several of {name}"] * ("..." in word)
        facts += [f"requires {name}"] * (word[0] != "[")
    return facts


def _flags(page):
    facts = []
    for row in _rows(page):
        if not (match := re.match(r"[* ]*((?:--?[\w-]+ +)+)(\S*)", row)):
            continue
        flag, *others = match[1].split()
        facts += [f"takes {name}" for name in (flag, *others)]
        if "|" in match[2]:
            facts += [f"accepts {flag} {value}" for value in re.findall(r"\w+", match[2])]
        if (default := re.search(r"\[default: (.*?)\]", row)) and flag != "--method":
            facts += [f"defaults {flag} to {default[1]}"] * (default[1] != "None")
        facts += [f"requires {flag}"] * ("[required]" in row)
    return facts


def service_surface(http):
    document, found = answer(http.get("/openapi.json")), {}

    def choices(schema):
        if "$ref" in schema:
            return choices(document["components"]["schemas"][schema["$ref"].split("/")[-1]])
        members = schema.get("anyOf") or schema.get("oneOf")
        return [each for member in members for each in choices(member)] if members else [schema]

    def values(schema):
        for each in choices(schema):
            if "enum" in each or "const" in each:
                yield from map(json.dumps, each.get("enum") or [each["const"]])
            elif "items" in each:
                yield from (f"[{value}]" for value in values(each["items"]))
            else:
                yield each.get("type", "anything")

    def field(name, schema, required, verb):
        facts = [f"{verb} {name}: {value}" for value in values(schema)]
        if verb == "takes" and name != "method" and schema.get("default") is not None:
            facts.append(f"defaults {name} to {json.dumps(schema['default'])}")
        return facts + [f"requires {name}"] * (required and verb == "takes")

    def describe(part, schema, verb):
        for each in choices(schema):
            if "items" in each:
                describe(part, each["items"], verb)
            fields = each.get("properties", {})
            kind = fields.get("kind", {}).get("const")
            own = f"{part} ({kind})" if kind else part
            for name, inner in fields.items():
                required = name in each.get("required", ())
                found.setdefault(own, []).extend(field(name, inner, required, verb))
                describe(f"{own} {name}", inner, verb)

    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            route = f"{method.upper()} {path}"
            facts = found[route] = [f"answers {status}" for status in operation["responses"]]
            facts += ["requires a token"] * bool(operation.get("security"))
            for each in operation.get("parameters", ()):
                name = f"{each['name']} in {each['in']}"
                facts += field(name, each["schema"], each.get("required", False), "takes")
            for content in operation.get("requestBody", {}).get("content", {}).values():
                describe(f"{route} request", content["schema"], "takes")
            for status, response in operation["responses"].items():
                for media, content in response.get("content", {}).items() if status < "3" else ():
                    facts.append(f"answers with {media}")
                    describe(f"{route} answer", content["schema"], "gives")
    metrics = re.findall(r"^# TYPE (bgp_dask_\w+) (\w+)", http.get("/metrics").text, re.MULTILINE)
    found["metrics"] = [f"has {name}, a {kind}" for name, kind in metrics if "_created" not in name]
    return found
