"""Help, the manual page, completion and the docs agree with the program."""
import re
import shlex
import subprocess
import unittest

from fixture import MIB, PROGRAM, SOURCE, TARGET, ServerTest


class Manual(ServerTest):
    def page(self):
        result = subprocess.run(["groff", "-man", "-Tascii", "-ww", "-P-cbou", "-rLL=300n"], input=self.cli("manual"),
                                capture_output=True, text=True, check=True)
        self.assertEqual(result.stderr, "")
        return result.stdout

    def test_every_command_has_help_and_a_place_in_the_docs(self):
        commands = re.findall(r"^   (\S.*)\n +(coppice .*)", self.page(), re.MULTILINE)
        documented = re.findall(r"^\| `([a-z][^`]*)` \|", (SOURCE / "docs/commands.md").read_text(), re.MULTILINE)
        self.assertCountEqual(["coppice " + line for line in documented], [synopsis for _, synopsis in commands])
        overview = self.cli("--help")
        for name, synopsis in commands:
            text = self.cli(*name.split(), "--help")
            self.assertIn(synopsis, " ".join(text.split()))
            self.assertIn(f"Examples:\n  coppice {name}", text)
            self.assertIn(f"\n  {name.split()[0]} ", overview)
        self.assertIn("\n  resize ", self.cli("volume", "-h"))
        self.assertEqual(self.cli("--version"), f"coppice {self.api('GET', '/v1/server')['version']}\n")

    def run_example(self, line):
        """A stream goes to the file that the example names, or comes from it."""
        command, arrow, name = re.fullmatch(r"([^<>]*)([<>]?) *(.*)", line).groups()
        if not name.endswith(".stream"):
            return self.cli(*shlex.split(command))
        with open(self.folder / name, "wb" if arrow == ">" else "rb") as file:
            ends = {"stdout": file} if arrow == ">" else {"stdin": file, "stdout": subprocess.PIPE}
            return self.cli(*shlex.split(command), capture_output=False, stderr=subprocess.PIPE, **ends)

    def test_the_examples_work_one_after_another(self):
        (self.folder / "debian.raw").write_bytes(b"x" * MIB)
        (self.folder / "esx.secret").write_text("twelve-to-16\n")
        self.stop()
        self.start(f"replication: {{offsite: {{to: 'http://127.0.0.1:{self.port}', token_file: token, "
                   "volumes: attached, prefix: copy-, every: 1h}}\n")
        session = self.log_in(self.serve_volume("attached"))["id"]
        job = self.cli_json("pool", "gc", "--detach")["id"]
        examples = re.findall(r"^ +\$ coppice ([^|\n]*)", self.page(), re.MULTILINE)
        self.assertGreater(len(examples), 50)
        offline = [line for line in examples if line.startswith(("pool format", "pool check"))]
        for line in examples:
            if line not in offline and not line.startswith("serve"):
                self.run_example(line.replace("3f9c0a71be42", job).replace("drop 7", f"drop {session}"))
        self.stop()
        for file in ("pool.img", "second.img"):
            (self.folder / file).unlink()
        for line in offline:
            self.run_program(*shlex.split(line), check=True)

    def complete(self, line):
        # Bash hands over only what follows a colon, or begins at an "@".
        word = re.search(r"@?[^ :@]*$", line)[0]
        script = 'source <("$0" completion); COMP_LINE=$1 COMP_POINT=${#1}; _coppice "$0" "$2"; echo "${COMPREPLY[@]}"'
        return subprocess.run(["bash", "-c", script, PROGRAM, line, word], env=self.environment, cwd=self.folder,
                              capture_output=True, text=True, check=True).stdout.split()

    def test_bash_completes_commands_options_and_names(self):
        self.serve_volume("db")
        self.cli("snapshot", "create", "db@monday")
        for line, words in (("s", ["send", "serve", "session", "snapshot"]), ("--json volume re", ["rename", "resize"]),
                            ("volume delete db --k", ["--keep-snapshots"]), ("volume show ", ["db"]),
                            ("-c coppice.yaml rollback d", ["db@"]), ("rollback db@m", ["@monday"]),
                            ("lun map iqn.2026-12.com.example:t", ["test"]), (f"lun map {TARGET} 0 ", ["db"]),
                            ("clone --size 1G d", ["db"]), ("volume import new ", []), ("-c ", []),
                            ("-c missing.yaml volume show ", [])):
            self.assertEqual(self.complete("coppice " + line), words, line)


if __name__ == "__main__":
    unittest.main()
