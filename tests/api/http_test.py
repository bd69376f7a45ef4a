"""The management port as a web server: bad requests, the page's files, and TLS."""
import http.client
import json
import socket
import ssl
import subprocess
import unittest

from fixture import MIB, PATIENCE, SOURCE, TARGET, ServerTest


class BadInput(ServerTest):
    def connect(self):
        return self.enterContext(socket.create_connection(("127.0.0.1", self.port), PATIENCE))

    def head(self, fields, line="POST /v1/volumes HTTP/1.1"):
        return f"{line}\r\nAuthorization: Bearer {self.token}\r\n{fields}\r\n\r\n".encode()

    def answer_on(self, connection):
        response = http.client.HTTPResponse(connection)
        response.begin()
        return response.status, json.loads(response.read().decode())

    def test_malformed_and_oversized_messages_get_the_reason(self):
        chunked = self.head("Transfer-Encoding: chunked")
        for message, status in (
                (b"\x16\x03\x01\x02\x00\r\n\r\n", 400),
                (b"GET /healthz HTTP/9.9\r\n\r\n", 400),
                (b"GET /healthz HTTP/1.1\r\nno colon\r\n\r\n", 400),
                (b"GET /v1/%zz HTTP/1.1\r\n\r\n", 400),
                (b"GET /" + b"a" * 20000 + b" HTTP/1.1\r\n\r\n", 431),
                (self.head("Padding: " + "a" * 200000), 431),
                (self.head("Content-Length: -1"), 400),
                (self.head("Content-Length: 2\r\nContent-Length: 3") + b"{} ", 400),
                (self.head("Content-Length: 2\r\nTransfer-Encoding: chunked") + b"{}", 400),
                (self.head("Transfer-Encoding: gzip"), 400),
                (self.head(f"Content-Length: {2**63}"), 413),
                (self.head(f"Content-Length: {MIB + 1}") + bytes(MIB + 1), 413),
                (self.head("Content-Length: 1", "GET /v1/pool HTTP/1.1") + b"x", 413),
                (chunked + b"xyz\r\n", 400),
                (chunked + (b"10000\r\n" + bytes(0x10000) + b"\r\n") * 17, 413),
                (chunked + b"1;" + b"a" * 200000, 413),
                (b"POST /v1/volumes HTTP/1.1\r\nContent-Length: 1000\r\n\r\n", 401)):
            with self.subTest(message=message[:40], end=message[-40:]):
                connection = self.connect()
                connection.sendall(message)
                got, body = self.answer_on(connection)
                self.assertEqual(got, status, body)
                self.description.check({"$ref": "#/components/schemas/Refusal"}, body)
                self.assertEqual(connection.recv(1) if b"%zz" not in message else b"", b"")

    def test_wrong_arguments_are_named_and_change_nothing(self):
        for method, target, body, reason in (
                ("POST", "volumes", b"{", "malformed JSON"),
                ("POST", "volumes", b"[" * 100000, "malformed JSON"),
                ("POST", "volumes", b'{"name": "\xff", "size": 1}', "malformed JSON"),
                ("POST", "volumes", b"[]", "must be a JSON object"),
                ("POST", "volumes", {"name": "a"}, "'size' must be given"),
                ("POST", "volumes", {"name": "a", "size": 512, "thik": True}, "unknown key 'thik'.*thick"),
                ("POST", "volumes", {"name": 1, "size": 512}, "'name' must be a string"),
                ("POST", "volumes", {"name": "a", "size": -1}, "'size' must be a whole number"),
                ("POST", "volumes", {"name": "a", "size": 1.5}, "'size' must be a whole number"),
                ("POST", "volumes", {"name": "a", "size": 2**64}, "'size' must be a whole number"),
                ("POST", "volumes", {"name": "a", "size": 2**64 - 1}, "PiB"),
                ("POST", "volumes", {"name": "a", "size": "lots"}, "'size'"),
                ("POST", "volumes", {"name": "a", "size": 0}, "size|sector"),
                ("POST", "volumes", {"name": "a", "size": 512, "sector_size": 2**32 + 512}, "512 or 4096"),
                ("POST", "volumes", {"name": "a", "size": 512, "sector_size": 0}, "512 or 4096"),
                ("POST", "volumes", {"name": "a", "size": 512, "labels": {"k": None}}, "'labels.k' must be a string"),
                ("POST", "volumes", {"name": "a", "size": 512, "warn_at": 101}, "from 0 to 100"),
                ("POST", "volumes", {"name": "a", "size": 512, "write_cache": "yes"}, "auto, on, off"),
                ("POST", "volumes", {"name": "../a", "size": 512}, "letter"),
                ("POST", "imports", {"name": "a", "size": 2**64 - 1}, "PiB"),
                ("POST", "imports", {"name": "a@b", "size": 512}, "letter"),
                ("POST", "snapshots", {"names": []}, "1 to 1024"),
                ("POST", "clones", {"source": "a", "name": "b", "masks": [{"offset": 0}]}, r"masks\[0\].length"),
                ("POST", "pool/devices", {"path": "relative.img", "size": "64M"}, "absolute"),
                ("PUT", f"targets/{TARGET}/luns/65536", {"volume": "a"}, "from 0 to 16383"),
                ("DELETE", "volumes/a@b", None, "names a snapshot"),
                ("DELETE", "snapshots/a", None, "VOLUME@SNAPSHOT"),
                ("DELETE", "volumes/a?volume=b", None, "belongs in the path"),
                ("DELETE", "volumes/a", b'{"snapshots": "keep"}', "unknown key"),
                ("GET", "volumes?limit=0", None, "from 1 to 10000"),
                ("GET", "volumes?limit=1&limit=2", None, "twice"),
                ("GET", "volumes?%ff=1", None, "unknown key"),
                ("GET", "snapshots?after=x", None, "'after'"),
                ("GET", "tree?after=@x", None, "'after'")):
            with self.subTest(target=target, body=str(body)[:80]):
                answer = self.request(method, "/v1/" + target, body)
                self.assertEqual(answer.status, 400, answer.body)
                self.assertRegex(answer.body["error"]["message"], reason)
        self.assertEqual(self.api("GET", "/v1/pool")["volumes"], 0)

    def test_unknown_paths_and_methods(self):
        for target in ("/v1", "/v2/volumes", "/v1/volumes/a/b", "/../token", "/%2e%2e%2ftoken", "//"):
            answer = self.send("GET", target)
            self.assertEqual((answer.status, answer.body["error"]["code"]), (404, "no_route"), target)
        answer = self.send("PUT", "/v1/volumes")
        self.assertEqual((answer.status, answer.headers["allow"]), (405, "GET, POST"))
        self.assertEqual(self.send("POST", "/").status, 405)

    def test_one_connection_takes_chunks_expectations_and_pipelined_requests(self):
        connection = self.connect()
        body = b'{"name": "db", "size": 512}'
        connection.sendall(self.head("Transfer-Encoding: chunked\r\nExpect: 100-continue"))
        self.assertEqual(connection.recv(100), b"HTTP/1.1 100 Continue\r\n\r\n")
        connection.sendall(b"".join(b"1\r\n%c\r\n" % byte for byte in body) + b"0\r\n\r\n")
        self.assertEqual(self.answer_on(connection)[0], 201)
        connection.sendall(b"HEAD /healthz HTTP/1.1\r\n\r\nGET /healthz HTTP/1.0\r\n\r\n")
        rest = connection.makefile("rb").read()
        self.assertEqual((rest.count(b"200 OK"), rest.count(b'{"status":"ok"}')), (2, 1))

    def test_clients_that_stall_lock_nobody_out_and_do_not_delay_the_end(self):
        for _ in range(300):
            self.connect().sendall(b"GET /healthz HTT")
        self.connect().sendall(self.head("Content-Length: 10"))
        self.api("GET", "/v1/pool")
        self.stop()

    def test_the_page_is_served_from_the_program_under_a_strict_policy(self):
        web = SOURCE / "server/web"
        files = {"/" + str(file.relative_to(web)): file for file in web.rglob("*") if file.is_file()}
        for target, file in {**files, "/": web / "index.html"}.items():
            answer = self.send("GET", target)
            self.assertEqual((answer.status, answer.body), (200, file.read_bytes()), target)
            self.assertIn("default-src 'none'", answer.headers["content-security-policy"])
            self.assertNotIn("unsafe", answer.headers["content-security-policy"])
            self.assertEqual(answer.headers["x-content-type-options"], "nosniff")
        self.assertEqual(self.send("GET", "/").headers["content-type"], "text/html; charset=utf-8")


class Tls(ServerTest):
    management = "  tls: {cert: server.pem, key: server.key}\n"

    def prepare(self):
        self.make_certificates("server", "stranger")
        self.tls = ssl.create_default_context(cafile=self.folder / "server.pem")

    def test_clients_reach_only_the_server_that_they_trust(self):
        (self.folder / "image").write_bytes(bytes(range(256)) * 20000)
        remote = ("--server", f"https://127.0.0.1:{self.port}", "--token-file", "token")
        self.cli(*remote, "--ca", "server.pem", "volume", "import", "db", "image")
        self.cli("volume", "export", "db", "copy")
        self.assertEqual((self.folder / "copy").read_bytes(), (self.folder / "image").read_bytes())

        self.refused(1, "not trusted.*--ca", *remote, "tree")
        self.refused(1, "not trusted", *remote, "--ca", "stranger.pem", "tree")
        self.refused(1, "not trusted: hostname mismatch", "--server", f"https://localhost:{self.port}",
                     "--token-file", "token", "--ca", "server.pem", "tree")
        self.refused(1, "no answer", "--server", f"http://127.0.0.1:{self.port}", "--token-file", "token", "tree")
        (self.folder / "stranger.pem").replace(self.folder / "server.pem")
        self.refused(1, "not trusted", "tree")

    def connect(self):
        plain = socket.create_connection(("127.0.0.1", self.port), PATIENCE)
        return self.enterContext(self.tls.wrap_socket(plain, server_hostname="127.0.0.1", suppress_ragged_eofs=False))

    def speaks(self, version):
        result = subprocess.run(["openssl", "s_client", "-connect", f"127.0.0.1:{self.port}", f"-tls{version}"],
                                env={**self.environment, "OPENSSL_CONF": self.openssl_settings("None")}, input="",
                                capture_output=True, text=True, timeout=PATIENCE)
        self.assertTrue(result.returncode == 0 or "alert protocol version" in result.stderr, result.stderr)
        return result.returncode == 0

    def openssl_settings(self, minimum):
        path = self.folder / f"{minimum}.cnf"
        path.write_text("openssl_conf = init\n[init]\nssl_conf = ssl\n[ssl]\nsystem_default = system\n"
                        f"[system]\nMinProtocol = {minimum}\nCipherString = DEFAULT:@SECLEVEL=0\n")
        return str(path)

    def test_the_oldest_version_is_1_2_unless_the_system_asks_for_more(self):
        for minimum, spoken in (("TLSv1", ["1_2", "1_3"]), ("TLSv1.3", ["1_3"])):
            self.stop()
            self.environment["OPENSSL_CONF"] = self.openssl_settings(minimum)
            self.start()
            self.assertEqual([version for version in ("1_1", "1_2", "1_3") if self.speaks(version)], spoken)

    def test_an_orderly_close_is_announced_also_to_a_client_that_is_still_sending(self):
        self.tls.options &= ~ssl.OP_IGNORE_UNEXPECTED_EOF
        for self.tls.maximum_version in (ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3):
            for status, head, body in (
                    (200, "GET / HTTP/1.1\r\nConnection: close", b""),
                    (401, f"POST /v1/volumes HTTP/1.1\r\nContent-Length: {8 * MIB}", bytes(8 * MIB))):
                connection = self.connect()
                connection.sendall(f"{head}\r\n\r\n".encode() + body)
                with connection.makefile("rb") as answer:  # An end without close_notify raises SSLEOFError.
                    self.assertEqual(answer.read()[:12], b"HTTP/1.1 %d" % status)

    def test_a_key_that_does_not_fit_is_a_fault_of_the_configuration(self):
        self.stop()
        (self.folder / "stranger.key").replace(self.folder / "server.key")
        result = self.run_program("serve")
        self.assertEqual(result.returncode, 2, result.stderr)
        self.assertRegex(result.stderr, r"management\.tls: .*server\.key")


if __name__ == "__main__":
    unittest.main()
