import httpx
from prometheus_client.parser import text_string_to_metric_families


def get(address, path):
    try:
        response = httpx.get(f"http://{address}{path}", trust_env=False, verify=False)
    except httpx.TransportError:
        return None, ""
    return response.status_code, response.text


def metrics(address):
    """By name, followed by the values of its labels."""
    families = text_string_to_metric_families(get(address, "/metrics")[1])
    samples = (sample for family in families for sample in family.samples)
    return {" ".join([each.name, *each.labels.values()]): each.value for each in samples}
