"""Renders a template from YAML and prepares a request, as a deployment script would."""
import argparse
import asyncio
import logging.handlers

import jinja2
import requests
import yaml

argparse.ArgumentParser().parse_args()
logging.basicConfig()
settings = yaml.safe_load("hosts: [one, two]")
body = jinja2.Template("{% for host in hosts %}{{ host }} {% endfor %}").render(settings)
asyncio.run(asyncio.sleep(0))
print(requests.Request("POST", "https://example.invalid/", data=body).prepare().body)
