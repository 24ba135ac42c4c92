# Compiles and links a C and a C++ file.
/tmp/program: /tmp/main.o /tmp/unit.o
	g++ -o $@ $^

/tmp/main.o: main.cpp
	g++ -c -o $@ $<

# Many small compiles, which is where a tracer costs most.
many: $(patsubst %.c,/tmp/%.o,$(wildcard unit?*.c))

/tmp/%.o: %.c
	gcc -O2 -c -o $@ $<
