# `make help` lists the targets. ENGINE=pebble builds without RocksDB; RACE=1 tests with the race detector.

GO ?= go
GOLANGCI_LINT := v2.15.0

# Worked out once, and only by the targets that need it.
ENGINE ?= $(eval ENGINE := $$(shell scripts/engine))$(ENGINE)
TAGS = $(filter rocksdb,$(ENGINE))
TEST = $(GO) test -tags '$(TAGS)' -count=1 -timeout 30m -parallel 3 $(if $(RACE),-race) $(TESTFLAGS)
# Tests that need more than Go are behind these tags, each with a target of its own.
TEST_TAGS := fault
LINTER := .cache/golangci-lint-$(GOLANGCI_LINT)/golangci-lint
PROMTOOL := $(or $(shell command -v promtool),.cache/prometheus/usr/bin/promtool)

.PHONY: build run test test-kafka test-fault test-docker test-alerts bench lint clean help

build: ## Build bin/tideline
	$(GO) build -tags '$(TAGS)' -o bin/tideline ./cmd/tideline

run: build ## Start the server with a generated network
	@bin/tideline demo

test: ## Run the tests, on the embedded broker
	$(TEST) ./...

test-kafka: .cache/kafka/fetched ## Run the end-to-end tests on Apache Kafka
	TEST_KAFKA_JARS='$(CURDIR)/.cache/kafka' $(TEST) ./test/e2e

test-fault: .cache/kafka/fetched ## Break a cluster on three Kafka brokers; TESTFLAGS='-seed 7 -rounds 5' for more
	TEST_KAFKA_JARS='$(CURDIR)/.cache/kafka' $(GO) test -tags '$(TAGS) fault' -count=1 -timeout 2h -v ./test/fault $(TESTFLAGS)

test-docker: ## Drive docker-compose.yml, and run the end-to-end tests on Kafka in a container
	TAGS='$(TAGS)' test/docker/with-engine $(GO) test -C test/docker -count=1 -timeout 30m $(TESTFLAGS) .

test-alerts: $(PROMTOOL) ## Check the alert rules, and what they fire on, with promtool
	$(PROMTOOL) check rules deploy/alerts.yml
	$(PROMTOOL) test rules deploy/alerts_test.yml

bench: ## Measure against peers; BENCH='-h' lists the suites and their flags
	@scripts/need /usr/lib/postgresql:postgresql /usr/sbin/nginx:nginx-light /usr/lib/nginx/modules/ngx_nchan_module.so:libnginx-mod-nchan
	$(GO) run -C bench -tags '$(TAGS)' . $(BENCH)

lint: $(LINTER) ## Run go vet and golangci-lint
	$(GO) vet -tags '$(TAGS) $(TEST_TAGS)' ./...
	$(LINTER) run --build-tags '$(TAGS) $(TEST_TAGS)' ./...
	$(if $(TAGS),$(LINTER) run ./indexer/internal/store/...)
	$(GO) mod tidy -diff
	set -e; for module in bench test/docker; do (cd $$module && $(GO) vet ./... && '$(CURDIR)/$(LINTER)' run ./... && $(GO) mod tidy -diff); done

clean: ## Remove what was built or fetched, but not ./data
	rm -rf bin .cache

help:
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "%-14s%s\n", $$1, $$2 }' $(MAKEFILE_LIST)

$(LINTER):
	GOBIN='$(CURDIR)/$(@D)' $(GO) install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(GOLANGCI_LINT)

.cache/kafka/fetched: test/kafka/pom.xml
	@scripts/need java:default-jre-headless mvn:maven
	rm -rf $(@D)
	mvn -q -B -f $< dependency:copy-dependencies -DoutputDirectory='$(CURDIR)/$(@D)'
	@touch $@

# Installed, Debian's package would start a Prometheus server.
.cache/prometheus/usr/bin/promtool:
	scripts/install-packages dpkg
	mkdir -p .cache/prometheus
	cd .cache/prometheus && apt-get download -qq prometheus 2>/dev/null && dpkg -x prometheus_*.deb . && rm prometheus_*.deb
