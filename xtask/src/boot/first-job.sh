# Builds a C library, and calls it from NumPy on a page that the web server serves.
cd "$(mktemp -d)"
cat > sum.c <<'END'
#include <stddef.h>
long sum(const unsigned char *bytes, size_t count) {
    long total = 0;
    while (count--) total += *bytes++;
    return total;
}
END
gcc -O2 -shared -fPIC sum.c -o sum.so
python3 - <<'END'
import ctypes, urllib.request, numpy
page = urllib.request.urlopen("http://127.0.0.1/").read()
assert ctypes.CDLL("./sum.so").sum(page, len(page)) == numpy.frombuffer(page, "u1").sum()
END
