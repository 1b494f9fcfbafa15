"""One small table, in the many ways that people save it as text."""

import bz2
import gzip
import lzma

import numpy as np
import pandas as pd

CLEAN = "1234.5,-2,0.25\n7.5,3.125,-1e-3\n0.5,8,6\n-4,2.5,9\n3,1.5,2\n"
X = [[1234.5, -2, 0.25], [7.5, 3.125, -1e-3], [0.5, 8, 6], [-4, 2.5, 9], [3, 1.5, 2]]
SPACED = CLEAN.replace(",", " ")
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def each(form, source=CLEAN):
    return "".join(form.format(line, i=i) + "\n" for i, line in enumerate(source.splitlines()))


SAME = {
    "header": "x,y,z\n" + CLEAN,
    "title": "Survey of 2024, north side\n\nx,y,z\n" + CLEAN,
    "title alone": "My points\n" + CLEAN,
    "padded title": "Survey,,\n,,\nx,y,z\n" + CLEAN + ",,\n",
    "quoted title": '"Best" points\nx,y,z\n' + CLEAN,
    "bom": "\ufeff" + CLEAN,
    "utf-16": ("x\ty\tz\r\n" + CLEAN.replace(",", "\t")).encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": ("Größe,é,ñ\n" + CLEAN).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "blank rows": "\n" + CLEAN.replace("\n", "\n \n"),
    "decimal commas": GERMAN,
    "decimal commas, spaces": GERMAN.replace(";", " "),
    "decimal commas, tabs": GERMAN.replace(";", "\t"),
    "decimal commas, quoted": each('"{}"', GERMAN.replace(";", '","')),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "german thousands": "sep=;\na;b;c\n" + GERMAN.replace("1234", "1.234"),
    "french thousands": GERMAN.replace("1234", "1\u202f234"),
    "spaces after commas": CLEAN.replace(",", ", "),
    "bars": CLEAN.replace(",", " | "),
    "ending separator": "x,y,z,\n" + each("{},"),
    "aligned": each("   {}  ", SPACED.replace(" ", "    ")),
    "aligned with tabs": SPACED.replace(" ", "\t").replace("\t8", "\t\t8"),
    "tabs and spaces": SPACED.replace(" ", "\t", 1).replace("7.5 ", "7.5\t"),
    "comments": "# made by a scanner\n% 1 2 3\n" + SPACED.replace("\n", " # seen\n// 4 5 6\n", 1),
    "commented header": "# x y z\n" + SPACED,
    "cloudcompare": "//X Y Z\n5\n" + SPACED,
    "count": "5\n" + SPACED,
    "fortran": SPACED.replace("1e-3", "1.0D-03"),
    "unicode minus": CLEAN.replace("-2", "−2"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "pandas": pd.DataFrame(X).to_csv(index=False),
    "lists": pd.DataFrame({"text": 'a,\n# "b"', "v": X}).to_csv(),
    "numpy lists": pd.DataFrame({"v": list(np.array(X))}).to_csv(index=False),
    "wrapped lists between columns": "id,vector,n\n"
    + each('a,"[{}]",7', SPACED).replace(" ", "\n ", 2).replace("7.5 3.125 ", "7.5 3.125\n "),
    "score, tab, spaces": "score\tembedding\n" + each("0.{i}\t{}", SPACED),
    "tabs and spaces, named": "x y\tz\n" + "".join("{} {}\t{}\n".format(*row) for row in X),
    "bare lists": each("[{}]"),
    "id, tab, commas": each("doc-{i}\t{}"),
    "id, comma, spaces": each("doc {i},{}", SPACED),
    "id, space, commas": each("doc-{i} {}"),
    "id, comma, semicolons": each("doc-{i},{}", CLEAN.replace(",", ";")),
    "id, comma, tabs": each("doc-{i},{}", CLEAN.replace(",", "\t")),
    "semicolons, comma, id": each("{},doc", CLEAN.replace(",", ";")),
    "id and an unquoted list": each("doc-{i},[{}]"),
    "markdown": "# made by x, 2024\ntext,v\n" + each('# Part {i},"[{}]"').replace("# Part 1", "%"),
}
WITH_A_COLUMN_LEFT_OUT = {
    "id": "ID,x,y,z\n" + each("{i},{}"),
    "label": "x,y,z,label\n" + each("{},1"),
    "species": each("{},Iris setosa"),
    "names with numbers": each("item {i}\t{}", CLEAN.replace(",", "\t")),
    "telephones": each("555 123 456{i},{}"),
    "dates": each("2024-01-0{i},{}"),
    "tags": each("#{i},{}").replace("#0", "a").replace("#3", "# no, not a row\nb"),
    "nothing but tags": each("#{i},{}"),
    "stray quotes": each('"w{i},{}').replace('"w2', 'w2"').replace('"w3', "w3"),
    "pandas index": pd.DataFrame(X).to_csv(),
    "named pandas index": pd.DataFrame(X).rename_axis("id").to_csv(),
    "r": '"x" "y" "z"\n' + each('"row {i}" {}', SPACED),
    "word2vec": "5 3\n" + each("w{i} {}", SPACED).replace("w1", ",").replace("w2", '"'),
}
