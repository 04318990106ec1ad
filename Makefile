# Each target does its own set-up in .venv, so any of them can be the first on a fresh machine.

PYTHON ?= python3
BIN := .venv/bin
NATIVE := $(shell find hhhd -name '*.[ch]')
LIST_LIBRARIES := import sys, tomllib; \
	print(*tomllib.load(sys.stdin.buffer)["project"]["dependencies"], sep="\n")

BUILD_PACKAGES := gcc libc6-dev linux-libc-dev python3-dev python3-venv
FUZZ_PACKAGES := clang libclang-rt-dev llvm
TEST_PACKAGES := $(BUILD_PACKAGES) $(FUZZ_PACKAGES) bird2 bzip2 chromium clang-14 conntrack \
	fonts-dejavu-core frr git gobgpd iproute2 libpcap0.8 lz4 mosquitto mosquitto-clients nats-server \
	nfdump nftables nginx-light nsd openssl pmacct prometheus prometheus-alertmanager softflowd \
	systemd tcpdump tshark util-linux xz-utils zstd
SLOW_PACKAGES := $(TEST_PACKAGES) dnsperf iperf3 wireguard-go wireguard-tools wrk
KERNEL_PACKAGES := $(BUILD_PACKAGES) busybox-static iproute2 kmod nftables qemu-system-x86 util-linux
BENCH_PACKAGES := $(SLOW_PACKAGES) fastnetmon

# Tests and benchmarks start Python hundreds of times, and must not compile anew each time.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-packages test-slow test-kernels test-oldest test-deb lint wheel deb bench \
	paper fuzz bpf clean install-libraries install-hhhd

demo: .venv/installed
	$(BIN)/hhhd replay pcaps/carpet-bombing.pcap.xz --by dst --threshold 1kpps --min-prefix 16

test: | $(BIN)/pip
	@$(MAKE) --no-print-directory -j2 .venv/developing test-packages
	$(BIN)/pytest -q -n auto -m "not realtime"
	$(BIN)/pytest -q -m realtime

test-packages:
	@.ci/apt-install --optional $(TEST_PACKAGES)

# As root. These tests run real clients and servers in network namespaces, for minutes.
test-slow: .venv/developing
	@.ci/apt-install $(SLOW_PACKAGES)
	$(BIN)/pytest -q $(wildcard tests/*/slow_*.py)

# This boots Debian 12's kernels in QEMU, and takes some minutes for each.
test-kernels: .venv/developing
	@.ci/apt-install $(KERNEL_PACKAGES)
	$(BIN)/pytest -q -s tests/kernels/on_kernels.py

# The tests that use a library, with the lowest version of each that pyproject.toml allows.
test-oldest: test-packages | $(BIN)/pip
	$(BIN)/python -m tests.package.oldest build/oldest

lint: .venv/developing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# By way of the sdist, so that nothing stale in the checkout gets in, and with a plain link
# command, since that of a private Python would leave its own folder in the libraries' search path.
wheel: .venv/packaging
	rm -rf build/wheel dist/*.whl
	LDSHARED='$(CC) -shared' $(BIN)/python -m build --quiet --outdir build/wheel
	PATH="$(CURDIR)/$(BIN):$$PATH" auditwheel repair --strip --wheel-dir dist build/wheel/*.whl

deb: wheel
	rm -f dist/*.deb
	deploy/debian/build.sh $(BIN)/python dist/*.whl

# As root. It boots a minimal Debian in a container, and takes some minutes.
test-deb: .venv/developing deb
	@.ci/apt-install bird2 debootstrap iputils-ping mosquitto openssl systemd-container
	$(BIN)/pytest -q tests/package/on_debian.py

bench: .venv/developing
	@.ci/apt-install $(BENCH_PACKAGES)
	$(BIN)/python -m bench

paper: .venv/developing
	$(BIN)/python -m bench.paper

fuzz: .venv/developing
	@.ci/apt-install $(FUZZ_PACKAGES)
	$(BIN)/python -m fuzz

bpf: .venv/developing
	@.ci/apt-install clang-14
	$(BIN)/python -m tests.support.bpf_object

clean:
	rm -rf .venv build dist *.egg-info
	find hhhd -name '*.so' -delete

$(BIN)/pip:
	@.ci/apt-install --optional $(BUILD_PACKAGES)
	$(PYTHON) -m venv .venv

# The libraries are downloaded while the C compiles.
.venv/installed: pyproject.toml setup.py $(NATIVE) | $(BIN)/pip
	@$(MAKE) --no-print-directory -j2 install-libraries install-hhhd
	@touch $@

install-libraries:
	@$(BIN)/python -c '$(LIST_LIBRARIES)' <pyproject.toml >.venv/libraries.txt
	$(BIN)/pip install -q --no-compile -r .venv/libraries.txt

install-hhhd:
	$(BIN)/pip install -q --no-compile --no-deps -e .
	@$(BIN)/python -m compileall -q hhhd

.venv/packaging: .venv/installed
	$(BIN)/pip install -q --no-compile auditwheel 'build>=1.4' patchelf
	@touch $@

.venv/developing: pyproject.toml setup.py $(NATIVE) | $(BIN)/pip
	$(BIN)/pip install -q --no-compile -e '.[dev]'
	@$(BIN)/python -m compileall -q hhhd
	@touch $@ .venv/installed
