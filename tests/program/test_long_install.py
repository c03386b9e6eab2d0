"""What `cmake --install` gives: the files, the two ways to build against them, the man pages and the completion."""
import os
import re
import shlex
import shutil
import subprocess

import pytest

from harness import BUILD, MUCKLE, SOURCE, commands_in, configure, every_help, run

CACHE = dict(re.findall(r"^(\w+):\w+=(.*)", (BUILD / "CMakeCache.txt").read_text(), re.M))
# A sanitized library needs its runtime in the program.
SANITIZERS = CACHE["MUCKLE_SANITIZE"]
FLAGS = shlex.split(CACHE["CMAKE_C_FLAGS"]) + ([f"-fsanitize={SANITIZERS}"] if SANITIZERS else [])


def call(*command, **environment):
    done = subprocess.run(command, capture_output=True, text=True, env={**os.environ, **environment}, cwd="/")
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def prefix(tmp_path_factory):
    folder = tmp_path_factory.mktemp("install") / "a prefix"
    call("cmake", "--install", BUILD, "--prefix", folder, DESTDIR="")
    return folder


def options_in(text):
    return re.findall(r"^  (?:-., |    )(--\S+)", text, re.M)


@pytest.fixture(scope="module")
def helps():
    found = dict(every_help())
    assert "--trust" in options_in(found["pki", "verify"])
    return found


def test_destdir_holds_everything_and_shows_in_nothing(tmp_path):
    stage, target = tmp_path / "stage", tmp_path / "target"
    call("cmake", "--install", BUILD, "--prefix", target, DESTDIR=str(stage))
    root, lib = stage / target.relative_to("/"), CACHE["CMAKE_INSTALL_LIBDIR"]
    assert not target.exists()
    for name in ("bin/muckle", f"{lib}/libmuckle.so", f"{lib}/libmuckle.so.1", f"{lib}/libmuckle-qkd.so.1",
                 "include/muckle/muckle.h", "include/muckle/qkd.h", "include/muckle/error.h",
                 "lib/sysusers.d/muckle.conf", "share/doc/muckle/LICENSE", "share/doc/muckle/docs/protocol.md"):
        assert (root / name).exists(), name
    assert f"libdir={target}/{lib}\n" in (root / lib / "pkgconfig/muckle.pc").read_text()
    assert f'ExecStart="{target}/bin/muckle" ' in (root / "lib/systemd/system/muckle.service").read_text()
    assert not [path for path in stage.rglob("*") if path.is_file() and bytes(stage) in path.read_bytes()]
    version = run("--version").stdout
    assert (root / "share/doc/muckle/LICENSE.openssl").exists() == ("linked in" in version) == ("make clean" in version)


def test_the_installed_program_runs_its_demo(prefix):
    assert "fingerprints match" in call(prefix / "bin/muckle", "demo")
    for binary in prefix / "bin/muckle", *prefix.rglob("libmuckle*.so"):
        assert str(BUILD) not in call("readelf", "--dynamic", binary)


def talk(lab, spawn, programs, **environment):
    options = {"env": {**os.environ, **environment}}
    lab.start_kme()
    server = spawn(f"https://127.0.0.1:{lab.port + 5}", lab.port, program=programs / "server", cwd=lab.dir / "bob",
                   **options).wait_for_port(lab.port)
    client = spawn(f"https://127.0.0.1:{lab.port + 4}", lab.port, "hello", program=programs / "client",
                   cwd=lab.dir / "alice", **options)
    assert client.finish().output() == b"hello"
    server.finish()


def test_the_examples_build_through_pkg_config(prefix, tmp_path, lab, spawn):
    lib = prefix / CACHE["CMAKE_INSTALL_LIBDIR"]
    found = call("pkg-config", "--cflags", "--libs", "muckle >= 1.0", "muckle-qkd", PKG_CONFIG_PATH=f"{lib}/pkgconfig")
    for name in "client", "server":
        call(CACHE["CMAKE_C_COMPILER"], *FLAGS, prefix / f"share/doc/muckle/examples/{name}.c", "-o", tmp_path / name,
             *shlex.split(found))
    talk(lab, spawn, tmp_path, LD_LIBRARY_PATH=str(lib))


def test_the_examples_build_through_find_package(prefix, tmp_path, lab, spawn):
    (tmp_path / "CMakeLists.txt").write_text("""
        cmake_minimum_required(VERSION 3.22)
        project(user C)
        find_package(muckle 1.0 REQUIRED)
        foreach(name client server)
            add_executable(${name} "${CMAKE_PREFIX_PATH}/share/doc/muckle/examples/${name}.c")
            target_link_libraries(${name} muckle::muckle muckle::qkd)
        endforeach()""")
    call("cmake", "-S", tmp_path, "-B", tmp_path / "build", f"-DCMAKE_PREFIX_PATH={prefix}",
         CC=CACHE["CMAKE_C_COMPILER"], CFLAGS=shlex.join(FLAGS), MAKEFLAGS="")
    call("cmake", "--build", tmp_path / "build", MAKEFLAGS="")
    talk(lab, spawn, tmp_path / "build")


def words_in(text):
    return re.findall(r"\w+", text)


def page(prefix, name):
    """The text, without its mark-up."""
    text = (prefix / f"share/man/man{name[-1]}/{name}").read_text().replace(r"\-", "-")
    return re.sub(r"\\(f[BR]|\(..|\[u\w+\]|e|&)", " ", text)


def test_the_programs_page_holds_all_of_the_help(prefix, helps):
    text = page(prefix, "muckle.1")
    for words, help in helps.items():
        section = text.split(f"\n.SS muckle {' '.join(words)}\n")[1].split("\n.SS ")[0] if words else text
        help = re.sub(r"(?m)^(Usage|Commands|Arguments|Options):|^  -h, --help.*", "", help)
        rest = iter(words_in(section))
        assert [word for word in words_in(help) if word not in rest] == [], words


@pytest.mark.parametrize("name, source", [("muckle.conf.5", "configuration.md"), ("libmuckle.3", "library.md")])
def test_a_page_holds_all_the_code_of_its_source(prefix, name, source):
    spans = re.findall(r"`([^`]+)`", re.sub(r"(?ms)^```.*?^```", "", (SOURCE / "docs" / source).read_text()))
    assert len(spans) > 20 and set(words_in(" ".join(spans))) <= set(words_in(page(prefix, name)))


@pytest.mark.skipif(not shutil.which("groff"), reason="needs groff")
def test_the_pages_format_without_a_warning(prefix):
    pages = list(prefix.glob("share/man/*/*"))
    warnings = [subprocess.run(["groff", "-man", "-Tutf8", "-ww", "-z", path], capture_output=True).stderr
                for path in pages]
    assert warnings == [b""] * 3


def complete(prefix, *words):
    script = '. "$0"; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1)); _muckle; echo "${COMPREPLY[@]}"'
    return call("bash", "-c", script, prefix / "share/bash-completion/completions/muckle", MUCKLE, *words).split()


def test_completion_offers_every_command_and_option(prefix, helps):
    for words, text in helps.items():
        assert complete(prefix, *words, "--") == options_in(text)
        assert complete(prefix, *words, "") == commands_in(text)


def test_completion_offers_values(prefix, lab):
    assert complete(prefix, "pki", "ve") == ["verify"]
    assert complete(prefix, "lab", "--mode", "") == ["kem", "signature", "psk"]
    assert complete(prefix, "lab", "--mode", "=") == ["kem", "signature", "psk"]
    assert complete(prefix, "lab", "--mode", "=", "s") == ["signature"]
    assert complete(prefix, "lab", "--plain", "--pl") == ["--plain"]
    assert complete(prefix, "connect", "-c", lab.alice, "") == ["bob"]
    assert complete(prefix, "connect", "--config", "=", lab.alice, "--other", "=", "x", "") == ["bob"]
    # With no offer, bash falls back on file names.
    assert complete(prefix, "connect", "--config", lab.alice, "-c", "") == complete(prefix, "nonsense", "") == []


def test_a_program_that_was_built_against_the_release_finds_its_libraries(prefix):
    for name in "libmuckle.so.1", "libmuckle-qkd.so.1":
        assert f"soname: [{name}]" in call("readelf", "--dynamic", prefix / CACHE["CMAKE_INSTALL_LIBDIR"] / name)


class Site:
    """An installed program, and a mock of systemd whose unit runs it on alice's settings."""

    def __init__(self, folder, lab, program):
        self.prefix, self.config = folder / "usr", lab.alice
        self.program = self.prefix / "bin/muckle"
        self.program.parent.mkdir(parents=True)
        shutil.copy(program, self.program)
        self.before = self.program.read_bytes()
        (folder / "systemctl").write_text('#!/bin/sh\nprintenv "UNIT_$3"\n')
        (folder / "systemctl").chmod(0o755)
        self.path = f"{folder}:{os.environ['PATH']}"

    def run(self, *command, state, program=None):
        program = program or self.program
        start = f"{{ path={program} ; argv[]={program} daemon -c {self.config} ; ignore_errors=no ; pid=0 }}"
        done = subprocess.run(command, capture_output=True, text=True, env={
            **os.environ, "PATH": self.path, "DESTDIR": "", "UNIT_ExecStart": start, "UNIT_ActiveState": state})
        assert os.listdir(self.program.parent) == ["muckle"] and self.program.read_bytes() == self.before
        return done.returncode, done.stderr

    def check(self, new=MUCKLE, **unit):
        return self.run(SOURCE / "packaging/check-upgrade.sh", new, self.program, **unit)


@pytest.fixture
def site(tmp_path, lab):
    return Site(tmp_path, lab, MUCKLE)


@pytest.fixture
def lenient_site(tmp_path, lab):
    """Its installed program takes a setting that ours refuses."""
    configure(lab.alice, "node", bygone="yes")
    return Site(tmp_path, lab, shutil.which("true"))


@pytest.mark.parametrize("state", ["active", "inactive"])
def test_an_upgrade_that_would_refuse_working_settings_is_refused(lenient_site, state):
    status, said = lenient_site.check(state=state)
    assert status == 1 and "bygone" in said and str(lenient_site.config) in said


def test_make_install_copies_nothing_then(lenient_site):
    status, said = lenient_site.run(SOURCE / "packaging/install.sh", BUILD, lenient_site.prefix, state="active")
    assert status == 1 and "bygone" in said and os.listdir(lenient_site.prefix) == ["bin"]


def test_a_unit_that_runs_another_copy_does_not_count(lenient_site):
    assert lenient_site.check(state="active", program="/opt/bin/muckle") == (0, "")


@pytest.mark.parametrize("state, expected", [("active", 1), ("inactive", 0), ("failed", 0), ("activating", 0)])
def test_settings_that_were_broken_before_stop_an_upgrade_only_under_a_running_daemon(site, state, expected):
    configure(site.config, "node", key="lost.pem")
    status, said = site.check(state=state)
    assert status == expected and "lost.pem" in said


def test_a_site_without_settings_is_upgraded_unless_its_daemon_runs(site):
    site.config.unlink()
    assert site.check(state="inactive") == (0, "")
    assert site.check(state="active")[0] == 1


def test_what_fails_check_but_not_the_daemon_does_not_stop_an_upgrade(site, lab, make_lab):
    other = make_lab(name="other")
    shutil.copy(other.alice.parent / "cert.pem", lab.alice.parent)
    shutil.copy(other.alice.parent / "key.pem", lab.alice.parent)
    assert "peers would refuse" in run("check", "-c", site.config, status=1).stderr
    status, said = site.check(state="active")
    assert status == 0 and "peers would refuse" in said
    # It hides no fault that is fatal.
    configure(site.config, "kme", ca="lost.pem")
    status, said = site.check(state="active")
    assert status == 1 and "lost.pem" in said


def test_a_new_program_that_cannot_run_is_refused(site, tmp_path):
    (tmp_path / "new").write_text("#!/no/such/loader\n")
    status, said = site.check(tmp_path / "new", state="active")
    assert status == 1 and "could not check" in said


def test_the_key_service_is_checked_too(make_lab, tmp_path):
    site = Site(tmp_path, make_lab("--key-service"), MUCKLE)
    assert site.check(state="active") == (0, "")
    configure(site.config, "key_service", key="lost.pem")
    status, said = site.check(state="active")
    assert status == 1 and "lost.pem" in said
