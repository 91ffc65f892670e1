# The upgrade tests; see docs/internals/testing.md. The Makefile includes this.

UPGRADE_TESTS ?= processes kernel
SCRIPTS += tests/upgrade/run

.PHONY: test-upgrade
test-upgrade: | $(filter setup,$(MAKECMDGOALS))
	@$(MAKE) --no-print-directory $(JOBS) programs $(BUILD)/tests/upgrade
	tests/upgrade/run $(BUILD) $(UPGRADE_TESTS)

$(BUILD)/tests/upgrade: $(call objects,tests/system/rig.c)
