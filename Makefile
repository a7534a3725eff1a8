LINT_VERSION := v2.15.0
LINT := bin/golangci-lint-$(LINT_VERSION)
NFPM_VERSION := v2.48.0
NFPM := bin/nfpm-$(NFPM_VERSION)
DIST := dist

TEST_PACKAGES := gcc libc6-dev libnbd-bin qemu-utils qemu-block-extra qemu-system-x86 fio e2fsprogs xfsprogs \
	busybox-static kmod dmsetup udev systemd util-linux jq mandoc zsh fish tgt postgresql postgresql-common \
	chromium prometheus node-typescript ceph-mon ceph-mgr ceph-osd radosgw ceph-common curl
BENCH_PACKAGES := fio nbdkit qemu-system-common sqlite3 strace iproute2 drbd-utils qemu-system-x86 busybox-static kmod \
	e2fsprogs postgresql postgresql-common gnuplot-nox
BENCH_OUT := bin/bench

# With this, a test whose tool is missing fails instead of being skipped.
export RMIRROR_TEST_TOOLS := required

.PHONY: build package reference recording test-tools test test-seeds test-ceph test-long fuzz lint bench figures

build:
	go build -o bin/rmirror ./cmd/rmirror

package: $(NFPM)
	scripts/package $(NFPM) $(DIST)

$(NFPM):
	GOBIN=$(CURDIR)/bin go install github.com/goreleaser/nfpm/v2/cmd/nfpm@$(NFPM_VERSION)
	mv bin/nfpm $@

reference: build
	bin/rmirror manual >docs/reference.md

recording:
	go test -count 1 ./test/upgrade -run TestRecord -record

test-tools:
	scripts/install-packages $(TEST_PACKAGES)

test: test-tools
	go test -race -timeout 18m ./...
	$(MAKE) --jobs 2 --output-sync test-seeds test-ceph

test-seeds:
	go test -timeout 18m ./test/simulation -seed 13 -seeds 240

test-ceph:
	go test -timeout 18m ./test/ceph

test-long:
	scripts/install-packages $(TEST_PACKAGES) debootstrap rpm
	go test -timeout 0 ./test/simulation -seeds 10000
	go test -timeout 0 -v ./test/mutation -seeds 5000
	go test -timeout 0 -v ./test/soak -length 30m
	RMIRROR_TEST_LONG=1 go test -timeout 0 ./test/kernel ./test/package
	RMIRROR_TEST_LONG=1 go test -timeout 0 -v ./test/ceph

fuzz:
	scripts/fuzz $(or $(FUZZTIME),30s)

lint: $(LINT)
	$(LINT) run ./...

$(LINT):
	GOBIN=$(CURDIR)/bin go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)
	mv bin/golangci-lint $@

# For instance: make bench BENCH=Trace ARGS='-traces /data/traces'
bench:
	scripts/install-packages $(BENCH_PACKAGES)
	go test -tags bench -count 1 -timeout 0 -v -run '$(BENCH)' ./test/bench -out $(abspath $(BENCH_OUT)) $(ARGS)

# Puts the last benchmarks' tables and charts into the manual.
figures:
	scripts/figures $(BENCH_OUT) docs/performance.md docs/experiments.md
