"""A real server for each test, and clients for it. Every answer is checked against the server's OpenAPI description."""
import collections
import http.client
import json
import os
import pathlib
import re
import socket
import subprocess
import tempfile
import time
import unittest

import jsonschema

PROGRAM = os.path.abspath(os.environ["COPPICE"])
SOURCE = pathlib.Path(__file__).resolve().parents[2]
KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30
TARGET = "iqn.2026-12.com.example:test"
PATIENCE = 120

Answer = collections.namedtuple("Answer", "status headers body")


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError("the condition never came true")
        time.sleep(0.02)
    return result


def closed(schema):
    """Forbids the keys that a schema does not describe."""
    if not isinstance(schema, dict):
        return schema
    result = {key: closed(value) for key, value in schema.items()}
    return {**result, "additionalProperties": False} if "properties" in schema else result


class Description:
    def __init__(self, document):
        self.document = document
        self.components = closed(document["components"])
        self.operations = [(method.upper(), path, operation)
                           for path, methods in document["paths"].items() for method, operation in methods.items()]

    def find(self, method, target):
        for candidate, path, operation in self.operations:
            if candidate == method and re.fullmatch(re.sub(r"\{\w+\}", "[^/]*", path), target.split("?")[0]):
                return operation
        return None

    def check(self, schema, value):
        jsonschema.Draft202012Validator({**closed(schema), "components": self.components}).validate(value)


class ServerTest(unittest.TestCase):
    maxDiff = None
    management = ""  # More lines for that section of the configuration.
    tls = None  # The client's context, if the server speaks TLS.

    def setUp(self):
        self.folder = pathlib.Path(self.enterContext(tempfile.TemporaryDirectory(prefix="coppice-api-")))
        self.environment = {name: value for name, value in os.environ.items() if not name.startswith("COPPICE_")}
        self.environment["COPPICE_CONFIG"] = str(self.folder / "coppice.yaml")
        self.succeeded = set()
        self.port, self.portal = self.reserve_port(), self.reserve_port()
        self.prepare()
        self.start()
        self.addCleanup(self.stop)
        self.token = (self.folder / "token").read_text().strip()
        self.reader_token = (self.folder / "reader").read_text().strip()
        self.description = Description(self.send("GET", "/v1/openapi.json").body)

    def reserve_port(self):
        """Until the test ends no other is given this port, but a server may listen on it."""
        holder = self.enterContext(socket.socket())
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        return holder.getsockname()[1]

    def prepare(self):
        """Runs before the server first starts."""

    def make_certificates(self, *names):
        """Each is self-signed, for 127.0.0.1, in NAME.pem and NAME.key."""
        for name in names:
            subprocess.run(["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes",
                            "-subj", f"/CN={name}", "-addext", "subjectAltName=IP:127.0.0.1",
                            "-keyout", f"{name}.key", "-out", f"{name}.pem"],
                           cwd=self.folder, check=True, capture_output=True)

    def configure(self, more="", pool=""):
        (self.folder / "coppice.yaml").write_text(
            f"pool:\n  devices: [{{path: pool.img, size: 256MiB}}]\n{pool}"
            f"iscsi:\n  portals: ['127.0.0.1:{self.portal}']\n  threads: 1\n"
            f"management:\n  listen: 127.0.0.1:{self.port}\n  token_file: token\n  read_only_token_file: reader\n"
            f"{self.management}{more}")

    def start(self, more="", pool=""):
        self.configure(more, pool)
        with open(self.folder / "log", "w") as log:
            self.server = subprocess.Popen([PROGRAM, "serve"], env=self.environment, stdout=log, stderr=log)
        wait_until(lambda: self.server.poll() is not None or f"://127.0.0.1:{self.port}" in self.log())
        self.assertIsNone(self.server.poll(), self.log())

    def stop(self):
        self.server.terminate()
        try:
            self.assertEqual(self.server.wait(PATIENCE), 0, self.log())
        finally:
            self.server.kill()

    def crash_and_restart(self):
        self.server.kill()
        self.server.wait()
        self.start()

    def log(self):
        return (self.folder / "log").read_bytes().decode()

    def send(self, method, target, body=None, headers=None):
        if self.tls:
            connection = http.client.HTTPSConnection("127.0.0.1", self.port, timeout=PATIENCE, context=self.tls)
        else:
            connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE)
        try:
            connection.request(method, target, json.dumps(body) if isinstance(body, dict) else body, headers or {})
            response = connection.getresponse()
            content = response.read()
        finally:
            connection.close()
        is_json = response.headers["content-type"] == "application/json" and method != "HEAD"
        return Answer(response.status, response.headers, json.loads(content.decode()) if is_json else content)

    def request(self, method, target, body=None, token=None, key=None):
        headers = {"Authorization": f"Bearer {token or self.token}", **({"Idempotency-Key": key} if key else {})}
        answer = self.send(method, target, body, headers)
        operation = self.description.find(method, target)
        self.assertIsNotNone(operation, f"{method} {target} is not described")
        described = operation["responses"][str(answer.status) if answer.status < 300 else "default"]
        self.description.check(described["content"][answer.headers["content-type"]]["schema"], answer.body)
        if answer.status < 300:
            self.succeeded.add(operation["operationId"])
            if isinstance(body, dict):
                self.description.check(operation["requestBody"]["content"]["application/json"]["schema"], body)
        return answer

    def api(self, method, target, body=None, **options):
        answer = self.request(method, target, body, **options)
        self.assertLess(answer.status, 300, answer.body)
        return answer.body

    def job(self, target, body=None):
        job = self.api("POST", target, body)
        while job["state"] == "running":
            job = self.api("GET", f"/v1/jobs/{job['id']}?wait_ms=30000")
        self.assertEqual(job["state"], "done", job)
        return job["result"]

    def run_program(self, *words, **options):
        options = {"cwd": self.folder, "env": self.environment, "capture_output": True, "text": True, **options}
        result = subprocess.run([PROGRAM, *words], timeout=PATIENCE, **options)
        self.assertNotRegex(result.stderr or "", "Sanitizer|runtime error")  # They exit with 1, as a refusal does.
        return result

    def cli(self, *words, **options):
        result = self.run_program(*words, **options)
        self.assertEqual((result.returncode, result.stderr), (0, ""), words)
        return result.stdout

    def cli_json(self, *words, **options):
        return json.loads(self.cli(*words, "--json", **options))

    def refused(self, status, reason, *words, **options):
        result = self.run_program(*words, **options)
        self.assertEqual((result.returncode, result.stdout), (status, ""), (words, result.stderr))
        self.assertRegex(result.stderr, reason)

    def names(self, target):
        return [item["name"] for item in self.api("GET", target)]

    def serve_volume(self, name, size="16M"):
        """Creates a volume as the next LUN, and returns its URL."""
        self.api("POST", "/v1/volumes", {"name": name, "size": size})
        if TARGET not in self.names("/v1/targets"):
            self.api("POST", "/v1/targets", {"name": TARGET})
        lun = self.api("POST", f"/v1/targets/{TARGET}/luns", {"volume": name})["lun"]
        return f"iscsi://127.0.0.1:{self.portal}/{TARGET}/{lun}"

    def io(self, url, *commands):
        words = [word for command in commands for word in ("-c", command)]
        result = subprocess.run(["qemu-io", "-f", "raw", "-d", "unmap", *words, url], capture_output=True, text=True,
                                timeout=PATIENCE)
        self.assertEqual(result.returncode, 0, result.stdout + result.stderr)

    def log_in(self, url):
        """Keeps a session open until the test ends, and returns it as the API lists it."""
        client = self.enterContext(subprocess.Popen(["qemu-io", "-f", "raw", url], stdin=subprocess.PIPE,
                                                    stdout=subprocess.PIPE, stderr=subprocess.DEVNULL))
        self.addCleanup(client.kill)
        client.stdout.read(1)  # Its prompt.
        return self.api("GET", "/v1/sessions")[-1]
