"""For loopback mocks of Prometheus."""

from urllib.parse import parse_qs, urlsplit

from podgravity.policy import spec

CUSTOM = spec.Traffic.model_validate({"custom": {"query": "rate(bytes[$window])"}})


def vector(value="5", **more):
    series = {"metric": {"source": "a", "destination": "b"}, "value": [1, value]}
    return {"status": "success", "data": {"resultType": "vector", "result": [series]}, **more}


def asked(request):
    return {name: values[0] for name, values in parse_qs(urlsplit(request.path).query).items()}
