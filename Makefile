# CONTRIBUTING.md lists the targets.

PREFIX ?= /usr/local
UNITDIR ?= $(PREFIX)/lib/systemd/system
GENERATORDIR ?= $(UNITDIR)-generators
UDEVDIR ?= $(PREFIX)/lib/udev/rules.d
BUILD ?= build
CFLAGS ?= -O2 -g -D_FORTIFY_SOURCE=2 -fstack-protector-strong
WARNINGS := -Wall -Wextra -Wshadow -Wconversion -Wformat=2 -Wundef -Wvla -Wwrite-strings \
	-Wstrict-prototypes -Wmissing-prototypes -Wimplicit-fallthrough
# 1 or 0. Only the headers are needed: nbdsrv loads the library when a volume is on Ceph.
ifndef LIBRBD
LIBRBD := $(shell $(CC) -E -include rbd/librbd.h -x c /dev/null >/dev/null 2>&1 && echo 1 || echo 0)
endif
LANGUAGE := -std=gnu11 -D_GNU_SOURCE -DHAVE_LIBRBD=$(LIBRBD) -I. -isystem /usr/include/libnl3
LIBS := -Wl,--as-needed -luring -lconfig -lisal -lnbd -ljansson -lgnutls -lblkid \
	-lnl-genl-3 -lnl-3 -lmicrohttpd -lsystemd -lm -pthread
SANITIZE := BUILD=$(BUILD)/sanitize \
	CFLAGS="-O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all"
FUZZ := BUILD=$(BUILD)/fuzz CC=clang WARNINGS= \
	CFLAGS="-O1 -g -fsanitize=fuzzer-no-link,address,undefined -fno-sanitize-recover=all"
FUZZ_TARGETS ?= nbd cluster log state cache conf
FUZZ_SECONDS ?= 600
JOBS = $(if $(findstring -j,$(MAKEFLAGS)),,-j$(shell nproc))

# It saves clang-tidy a sixth of its time.
HUGE_HEAP := GLIBC_TUNABLES=glibc.malloc.hugetlb=1

# System tests spend much of their time waiting for leases.
SYSTEM_JOBS = -j$(shell echo $$(($$(nproc) + 2)))

FOLDERS := base conf nbd cluster host logging recovery nbdsrv client ctl
SUITES := unit sim system ceph upgrade
find = $(sort $(if $(wildcard $(1)),$(shell find $(wildcard $(1)) -name '$(2)')))
SOURCES := $(filter-out $(if $(filter 0,$(LIBRBD)),host/rbd/%),$(call find,$(FOLDERS),*.c))
TEST_SOURCES := $(call find,$(SUITES:%=tests/%),*.c)
ALL_SOURCES := $(SOURCES) $(TEST_SOURCES) $(wildcard bench/*.c bench/compare/*.c tests/fuzz/*.c)
C_FILES := $(ALL_SOURCES) $(wildcard $(addsuffix *.h,$(sort $(dir $(ALL_SOURCES)))))
SCRIPTS := .ci/run $(wildcard scripts/* tests/kernel/*) tests/package/check tests/system/check-alert \
	packaging/completion.bash packaging/defer-generator packaging/libvirt-hook
PROGRAMS := $(addprefix $(BUILD)/bin/,nbdsrv deferd deferctl)
BENCH_PROGRAMS := $(addprefix $(BUILD)/bench/,ceiling replay compare)
LIBRARY := $(BUILD)/libdefer.a

KERNEL_TESTS ?= pressure devices libvirt late systemd absence units ext4 walkthrough names thin overlap

# scripts/setup puts promtool there.
export PATH := $(PATH):$(CURDIR)/.tools

objects = $(patsubst %.c,$(BUILD)/obj/%.o,$(1))

.PHONY: all programs setup demo test test-sanitize suites test-ceph test-kernel test-package sim \
	fuzz bench lint format install deb clean
.SECONDEXPANSION:

# `make -j setup demo` must not compile before the libraries are there.
all: | $(filter setup,$(MAKECMDGOALS))
	@$(MAKE) --no-print-directory $(JOBS) programs

programs: $(PROGRAMS)
	@:

# It installs what the other targets on the command line need.
setup:
	scripts/setup $(filter-out setup $(BUILD)/%,$(MAKECMDGOALS))

demo: all
	$(BUILD)/bin/deferctl drill lose-host

test: | $(filter setup,$(MAKECMDGOALS))
	@$(MAKE) --no-print-directory $(JOBS) suites
	$(BUILD)/tests/unit
	$(if $(FULL),,SIM_SEEDS=$${SIM_SEEDS:-500}) $(BUILD)/tests/sim
	$(BUILD)/tests/system $(SYSTEM_JOBS) $(if $(FULL),,--filter '!(drills/*memory*)')

test-sanitize: | $(filter setup,$(MAKECMDGOALS))
	@$(MAKE) --no-print-directory $(JOBS) $(SANITIZE) suites
	$(BUILD)/sanitize/tests/unit
	SIM_SEEDS=100 SIM_SWEEP_STRIDE=29 $(BUILD)/sanitize/tests/sim
	$(BUILD)/sanitize/tests/system $(SYSTEM_JOBS) --filter '!(drills/*memory*|sharing/four_clients*)'

suites: $(PROGRAMS) $(BENCH_PROGRAMS) $(SUITES:%=$(BUILD)/tests/%) \
	$(BUILD)/tests/nbdsrv-without-librbd
	@:

sim: | $(filter setup,$(MAKECMDGOALS))
	@$(MAKE) --no-print-directory $(JOBS) $(BUILD)/tests/sim
	$(BUILD)/tests/sim --filter 'seeds/*'

fuzz: | $(filter setup,$(MAKECMDGOALS))
	@$(MAKE) --no-print-directory $(JOBS) $(FUZZ) $(FUZZ_TARGETS:%=$(BUILD)/fuzz/fuzzers/%)
	printf '%s\n' $(FUZZ_TARGETS) | xargs -P $$(nproc) -n 1 scripts/fuzz $(BUILD)/fuzz $(FUZZ_SECONDS)

bench: | $(filter setup,$(MAKECMDGOALS))
	@$(MAKE) --no-print-directory $(JOBS) programs $(BENCH_PROGRAMS)
	python3 -B -m bench --build $(BUILD) $(if $(TRACE),--trace '$(TRACE)') $(BENCH)

test-ceph: | $(filter setup,$(MAKECMDGOALS))
	scripts/setup test-ceph
	@$(MAKE) --no-print-directory $(JOBS) programs $(BUILD)/tests/ceph
	scripts/with-ceph sh -c '"$$0" $(SYSTEM_JOBS) --filter "!(outage/*)" && "$$0" -j1 --filter "outage/*"' \
		$(BUILD)/tests/ceph

test-kernel: all
	rm -rf $(BUILD)/guest
	@$(MAKE) --no-print-directory install DESTDIR=$(BUILD)/guest PREFIX=/usr/local >/dev/null
	tests/kernel/vm $(BUILD)/kernel-vm $(BUILD)/guest $(KERNEL_TESTS)

test-package: | $(filter setup,$(MAKECMDGOALS))
	tests/package/check

lint: | $(filter setup,$(MAKECMDGOALS))
	@clang-format --dry-run --Werror $(C_FILES)
	shellcheck -x $(SCRIPTS)
	flake8 --max-line-length 100 bench tests/mutation
	mypy --strict --cache-dir $(BUILD)/mypy bench tests/mutation
	@$(MAKE) --no-print-directory $(JOBS) BUILD=$(BUILD)/strict WERROR=-Werror suites
	scripts/check-includes $(BUILD)/strict
	printf '%s\n' $(ALL_SOURCES) | $(HUGE_HEAP) \
		xargs -P $$(nproc) -I{} clang-tidy --quiet {} -- $(LANGUAGE) -fno-caret-diagnostics

format: | $(filter setup,$(MAKECMDGOALS))
	@clang-format -i $(C_FILES)

install: all
	install -D -t $(DESTDIR)$(PREFIX)/bin $(PROGRAMS)
	install -Dm644 -t $(DESTDIR)$(PREFIX)/share/man/man5 docs/man/*.5
	install -Dm644 -t $(DESTDIR)$(PREFIX)/share/man/man8 docs/man/*.8
	install -Dm644 -t $(DESTDIR)$(PREFIX)/share/doc/defer docs/*.md docs/*.svg
	install -Dm644 -t $(DESTDIR)$(PREFIX)/share/doc/defer/internals docs/internals/*.md
	sed -i -E 's,\]\(\.\./(conf|packaging)/,](../../defer/,g' $(DESTDIR)$(PREFIX)/share/doc/defer/*.md
	install -Dm644 -t $(DESTDIR)$(PREFIX)/share/defer conf/example.conf packaging/alerts.yml
	install -D -t $(DESTDIR)$(PREFIX)/share/defer packaging/libvirt-hook
	for program in $(notdir $(PROGRAMS)); do install -Dm644 packaging/completion.bash \
		$(DESTDIR)$(PREFIX)/share/bash-completion/completions/$$program || exit; done
	install -Dm644 -t $(DESTDIR)$(UNITDIR) packaging/*.service packaging/*.target
	cd packaging && printf '%s\n' *.service | (cd $(abspath $(DESTDIR)$(UNITDIR)) && \
		xargs sed -i 's|@BINDIR@|$(PREFIX)/bin|')
	install -D -t $(DESTDIR)$(GENERATORDIR) packaging/defer-generator
	sed -i 's|@BINDIR@|$(PREFIX)/bin|' $(DESTDIR)$(GENERATORDIR)/defer-generator
	install -Dm644 -t $(DESTDIR)$(UDEVDIR) packaging/*.rules

# In a copy, as dpkg-buildpackage cleans its tree and writes beside it.
deb: | $(filter setup,$(MAKECMDGOALS))
	rm -rf $(BUILD)/deb && mkdir -p $(BUILD)/deb/source
	cp -r Makefile debian docs packaging $(FOLDERS) $(BUILD)/deb/source
	cd $(BUILD)/deb/source && env -u MAKEFLAGS -u BUILD dpkg-buildpackage -b -us -uc
	@ls $(BUILD)/deb/defer_*.deb

clean:
	rm -rf $(BUILD)

.SECONDARY: $(call objects,$(ALL_SOURCES))

$(BUILD)/obj/%.o: %.c
	@mkdir -p $(@D)
	@echo "  CC  $@"
	@$(CC) $(LANGUAGE) $(WARNINGS) $(WERROR) $(CPPFLAGS) $(CFLAGS) -MMD -MP -c $< -o $@

$(BUILD)/obj/ctl/init.o: conf/example.conf

# So that installing librbd-dev after a build takes effect.
$(call objects,conf/backing.c nbdsrv/main.c): $(BUILD)/librbd-$(LIBRBD)
$(BUILD)/librbd-%:
	@mkdir -p $(@D) && rm -f $(BUILD)/librbd-* && touch $@

$(LIBRARY): $(call objects,$(filter-out %/main.c,$(SOURCES)))
	@rm -f $@
	@$(AR) qcs $@ $^

$(BUILD)/bin/nbdsrv: $(call objects,nbdsrv/main.c) $(LIBRARY)
$(BUILD)/bin/deferd: $(call objects,client/main.c) $(LIBRARY)
$(BUILD)/bin/deferctl: $(call objects,ctl/main.c) $(LIBRARY)
$(BUILD)/bench/ceiling: $(call objects,bench/ceiling.c) $(LIBRARY)
$(BUILD)/bench/replay: $(call objects,bench/replay.c bench/trace.c) $(LIBRARY)
$(BUILD)/bench/compare: $(call objects,$(wildcard bench/compare/*.c) bench/trace.c \
	$(addprefix tests/sim/machine/,sim.c net.c wiretap.c disk.c kernel.c stores.c)) $(LIBRARY)
$(PROGRAMS) $(BENCH_PROGRAMS):
	@mkdir -p $(@D)
	@echo "  LD  $@"
	@$(CC) $(CFLAGS) $(LDFLAGS) $^ $(LIBS) -o $@

$(BUILD)/tests/nbdsrv-without-librbd: nbdsrv/main.c conf/backing.c $(LIBRARY)
	@mkdir -p $(@D)
	@echo "  LD  $@"
	@$(CC) $(subst LIBRBD=1,LIBRBD=0,$(LANGUAGE)) $(WARNINGS) $(WERROR) $(CFLAGS) $(LDFLAGS) $^ $(LIBS) -o $@

$(BUILD)/tests/ceph: $(call objects,tests/system/rig.c)
$(BUILD)/tests/%: $$(call objects,$$(call find,tests/$$*,*.c)) $(LIBRARY)
	@mkdir -p $(@D)
	@echo "  LD  $@"
	@$(CC) $(CFLAGS) $(LDFLAGS) $^ $(LIBS) -lcriterion -o $@

$(BUILD)/fuzzers/%: $(call objects,tests/fuzz/fuzz_%.c tests/fuzz/fuzz.c \
		$(filter-out %/test_seeds.c tests/sim/scenarios/%,$(call find,tests/sim,*.c))) $(LIBRARY)
	@mkdir -p $(@D)
	@echo "  LD  $@"
	@$(CC) $(CFLAGS) -fsanitize=fuzzer $(LDFLAGS) $^ $(LIBS) -o $@

# The copy that `make deb` builds has no tests.
-include tests/upgrade/rules.mk
-include $(patsubst %.c,$(BUILD)/obj/%.d,$(ALL_SOURCES))
