#include <iostream>

extern "C" int unit(const char *text);

int main(int, char **arguments) { std::cout << unit(arguments[0]) << '\n'; }
