GO ?= go
PREFIX ?= /usr/local
GOLANGCI_LINT_VERSION := v2.15.0

COMMIT := $(shell git describe --always --dirty --exclude='*' 2>/dev/null)
LDFLAGS := -X github.com/authd-proxy/authd/internal/version.commit=$(COMMIT)

.PHONY: build install dist website dev test simulate mutants fuzz faults soak bench test-ui test-ui-failures bench-ui lint-ui console-preact console-picture test-external test-operations test-upgrade test-stress lint clean

build:
	CGO_ENABLED=0 $(GO) build -trimpath -ldflags '$(LDFLAGS)' -o bin/authd .

install: build
	install -d '$(DESTDIR)$(PREFIX)/bin'
	install -m 755 bin/authd '$(DESTDIR)$(PREFIX)/bin/authd'

PLATFORMS ?= linux/amd64 linux/arm64 darwin/amd64 darwin/arm64

dist:
	GO='$(GO)' LDFLAGS='$(LDFLAGS)' scripts/package/dist.sh $(PLATFORMS)

# The site is written to website/site. This needs Node.js 18 or later.
website: website/node_modules
	cd website && npm run build

%/node_modules: %/package-lock.json
	cd $* && npm ci --ignore-scripts --no-audit --no-fund
	touch $@

dev: build
	CGO_ENABLED=0 $(GO) build -trimpath -o bin/demo-backend ./scripts/demo-backend
	@scripts/dev.sh

# The race detector needs a C compiler on Linux. Without one the tests still run.
RACE := $(if $(filter 1,$(shell $(GO) env CGO_ENABLED)),-race)

test:
	$(if $(RACE),,@echo 'No C compiler was found, so the race detector is off.')
	$(GO) test $(RACE) -vet=off ./...

FIRST_RELEASE_COMMIT := e4029f9144cd1c84f32d0ee1853a1b72802247e7
FIRST_RELEASE := bin/authd-0.1

$(FIRST_RELEASE):
	GO='$(GO)' scripts/build-commit.sh $(FIRST_RELEASE_COMMIT) $@

# This needs the repository's history.
test-upgrade: $(FIRST_RELEASE)
	$(GO) test -vet=off -count=1 -v -run '^TestMixedReleases' ./internal/e2e -first-release='$(CURDIR)/$(FIRST_RELEASE)'

# This runs SEEDS seeds of each of the simulator's trials, and prints the worst figures. make test runs a few dozen.
SEEDS ?= 10000

simulate:
	$(GO) test ./quota/internal/sim -vet=off -count=1 -timeout=0 -v -seeds=$(SEEDS)

# This fails unless the simulator finds each of a list of deliberate faults. MUTANT=regexp picks some by name.
mutants:
	$(GO) run ./scripts/mutants -go='$(GO)' -run='$(MUTANT)'

# This fuzzes the fast lane's two parsers, of requests and of responses, and the reader of LLM usage, for FUZZ_TIME each.
FUZZ_TIME ?= 10m

fuzz:
	$(GO) test -vet=off ./proxy/internal/fastlane -run='^$$' -fuzz='^FuzzHead$$' -fuzztime=$(FUZZ_TIME)
	$(GO) test -vet=off ./proxy/internal/upstream -run='^$$' -fuzz='^FuzzResponseIsReadAsNetHTTPReadsIt$$' -fuzztime=$(FUZZ_TIME)
	$(GO) test -vet=off ./proxy/internal/llm -run='^$$' -fuzz='^FuzzUsageIsReadAsEncodingJSONReadsIt$$' -fuzztime=$(FUZZ_TIME)

# FAULT_SEED=n replays that one schedule. With FAULT_SCHEDULES too, it is the first of that many.
FAULT_SCHEDULES ?= $(if $(FAULT_SEED),1,200)
FAULT_PARALLEL ?= 3

# This needs Linux, strace, the right to trace a process, and the repository's history.
faults: $(FIRST_RELEASE)
	$(GO) test ./internal/e2e -vet=off -count=1 -timeout=0 -v -run='^TestFaultSchedules$$' -parallel=$(FAULT_PARALLEL) \
		-fault-schedules=$(FAULT_SCHEDULES) -fault-seed=$(or $(FAULT_SEED),0) -first-release='$(CURDIR)/$(FIRST_RELEASE)'

# This needs Linux, two cores, and Debian's haproxy, nginx, victoria-metrics and wrk. BENCH=-h lists the flags.
bench: build
	$(GO) run ./scripts/bench $(BENCH)

SOAK_DURATION ?= 20m

soak:
	$(GO) test ./internal/e2e -count=1 -timeout=0 -v -run='^TestSoak$$' -soak-duration=$(SOAK_DURATION)

# This needs Node.js and Chromium. SCREENSHOTS=DIR saves a picture of each page.
test-ui: lint-ui internal/e2e/browser/node_modules
	$(GO) test -vet=off -tags external -count=1 -v -run '^Test(Console|CORS)$$' ./internal/e2e

CONSOLE := command/internal/api/console
run_console_script = $(GO) test -vet=off -tags external -count=1 -v -run '^TestConsole$$' ./internal/e2e -console-script=$(1)

# This checks the console's types, and that its copy of Preact is the release that package.json names.
lint-ui: $(CONSOLE)/node_modules
	cd $(CONSOLE) && npx tsc
	$(CONSOLE)/copy-preact.sh bin/preact
	diff -rq bin/preact $(CONSOLE)/ui/third_party

console-preact: $(CONSOLE)/node_modules
	$(CONSOLE)/copy-preact.sh $(CONSOLE)/ui/third_party

test-ui-failures: internal/e2e/browser/node_modules
	$(call run_console_script,console-failures.test.js)

bench-ui: internal/e2e/browser/node_modules
	$(call run_console_script,console.bench.js)

console-picture: internal/e2e/browser/node_modules
	$(call run_console_script,console.picture.js)

# These tests need other programs, which .ci/run names.
test-external: proxy/testdata/sdks/node_modules
	$(GO) test $(RACE) -vet=off -tags external -run '^TestReal' $(call packages_with,TestReal)
	$(GO) test $(RACE) -vet=off ./command/internal/api/metricstest -run Monitoring -promtool=promtool

# These tests slow down disks, networks and CPUs. They need Linux, root, strace and iproute2.
test-operations:
	$(GO) test -vet=off -tags external -count=1 -timeout=0 -parallel=1 -v -run '^TestOperations' ./internal/e2e

# This repeats the cluster's tests under the race detector, while a loop keeps each core busy.
STRESS_COUNT ?= 20

test-stress:
	GO='$(GO)' scripts/stress.sh $(STRESS_COUNT)

packages_with = $(sort $(dir $(shell grep -rl --include='*_test.go' '^func $(1)' .)))

lint: bin/golangci-lint-$(GOLANGCI_LINT_VERSION)
	$(GO) vet ./...
	$< run ./...

bin/golangci-lint-%:
	GOBIN='$(CURDIR)/bin' $(GO) install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$*
	mv bin/golangci-lint $@

clean:
	rm -rf bin dist website/site
