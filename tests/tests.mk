# Linters and tests. Included by the top Makefile.

C_FILES := $(sort $(shell find io shm http daemon tools tests -name '*.[ch]' 2>/dev/null))
UNIT_TESTS := $(patsubst %.c,$(OUT)/%,$(wildcard tests/unit/test_*.c))

.PHONY: unit format tidy

$(OUT)/tests/unit/%: $(OUT)/obj/tests/unit/%.o $(ARCHIVE)
	@mkdir -p $(@D)
	$(LINK) -o $@ $^ $(LDLIBS) -lcmocka

unit: $(UNIT_TESTS)
	@set -e; for test in $^; do $$test; done

format:
	clang-format -i $(C_FILES)

tidy: $(patsubst %.c,build/tidy/%.ok,$(filter %.c,$(C_FILES)))

build/tidy/%.ok: %.c .clang-tidy
	@mkdir -p $(@D)
	@$(CC) $(LANGUAGE) -DOBJCACHED_TESTING -MM -MP -MT $@ -MF $(@:.ok=.d) $<
	@echo clang-tidy $<
	@clang-tidy --quiet $< -- $(LANGUAGE) -DOBJCACHED_TESTING 2>/dev/null
	@touch $@

-include $(shell find build/tidy -name '*.d' 2>/dev/null)
