from functools import partial

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from PIL import Image

from deblur import InputError, load_kernel
from deblur.files.disk import atomic_write
from deblur.files.kernels import require_exact_format, write_kernel
from deblur.files.text.table import parse_table

KERNEL = np.array([[0.5, 1.25, 0], [2, 4.5, -0.25]])


@given(
    values=arrays(
        float, array_shapes(min_dims=2, max_dims=2, min_side=2), elements=st.floats(-1, 1)
    ),
    style=st.sampled_from(
        [(",", "."), (", ", "."), (";", ","), ("\t", ","), ("\t", "."), ("  ", "."), (" ", ",")]
    ),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from(["", "PSF à 488 nm, run 2", "# 3 4 5"]),
)
def test_tables_read_back_however_they_were_saved(values, style, encoding, newline, title):
    delimiter, point = style
    rows = [delimiter.join(f"{value:.17e}".replace(".", point) for value in row) for row in values]
    assert parse_table(newline.join([title, *rows, ""]).encode(encoding)) == values.tolist()


@pytest.mark.parametrize(
    ("title", "encoding"),
    [
        ("Größe: 3×3", "cp1252"),
        ("Noyau mesuré", "mac_roman"),
        ("ядро размытия", "cp1251"),
        ("点像分布関数", "cp932"),
        ("点扩散函数", "gbk"),
        ("PSF", "utf-32"),
        ("", "utf-16-le"),
    ],
)
def test_a_title_in_any_code_page_leaves_the_numbers_alone(title, encoding):
    assert parse_table(f"{title}\n1,2\n3,4\n".encode(encoding)) == [[1, 2], [3, 4]]


@given(st.text('0123456789,.;e- \t\n"x', max_size=30))
def test_any_text_gives_a_rectangle_or_a_clear_error(text):
    try:
        rows = parse_table(text.encode())
    except InputError:
        return
    assert len({len(row) for row in rows}) == 1


@pytest.mark.parametrize(
    "text",
    [
        "a,b,c\n0.5,1.25,0\n2,4.5,-0.25",
        "-1,0,1\n0.5,1.25,0\n2,4.5,-0.25",
        '"V1" "V2" "V3"\n"1" 0.5 1.25 0\n"2" 2 4.5 -0.25',
        "[[0.5,1.25,0],[2,4.5,-0.25]]",
        "k = array([[0.5, 1.25,\n 0.],\n [2., 4.5,\n -0.25]], shape=(2, 3), dtype=float32)",
        "tensor([[0.5, 1.25, 0.0],\n [2.0, 4.5, -0.25]], dtype=torch.float64)",
        "k = [0.5 1.25 0; 2 4.5 -0.25];",
        '{"psf": [[0.5, 1.25, 0], [2, 4.5, -0.25]]}',
        "((0.5, 1.25, 0), (2, 4.5, -0.25))",
        "PSF [488 nm] (2 rows)\n0.5,1.25,0\n2,4.5,-0.25",
        "x,y,value\n0,0,0.5\n0,1,2\n1,0,1.25\n1,1,4.5\n2,0,0\n2,1,-0.25",
        "# row col v\n1 -1 0.5\n2 -1 2\n1 0 1.25\n2 0 4.5\n1 1 0\n2 1 -0.25",
        ",0,1,2\n0,0.5,1.25,0\n1,2,4.5,-0.25",
        '"","V1","V2","V3"\n"1",0.5,1.25,0\n"2",2,4.5,-0.25',
        "sep=;\n0,5;1,25;0;\n;;;\n2;4,5;−0,25;",
        '"0,5","1,25","0"\n"2","4,5","-0,25"',
        "[[0.5, 1.25, 0],\n [2, 4.5, -0.25]]",
        "Title,,,\n,0.5,1.25,0\n,2,4.5,-0.25\nmeasured on Monday",
    ],
)
def test_headers_and_labels_are_not_data(text):
    assert parse_table(text.encode()) == KERNEL.tolist()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,2\n3,4\n\n5,6\n7,8", "2 kernels"),
        ("0,25\n0,5\n0,25", "decimal commas"),
        ("1,200\t300\n400\t2,100", "thousands"),
        ("1.200;300\n400;2.100", "thousands"),
        ("1 200;300\n400;2 100", "grouped"),
        ("1,5,3\n4,5", "line 2"),
        ("1,2,3\n4,5,6", "number the columns"),
        ("1,2,3\n4,x,6\n7,8,9", "'x'"),
        ("1,x,3\n4,5,6\n7,8,9", "'x'"),
        ("x,2,3\n4,5,6\n7,8,9", "'x'"),
        ("1,2,3\n4,5,6\n7,,9", "line 3"),
        (",5,3\n4,5,6\n7,8,9", "line 1"),
        ("#N/A,5,3\n4,5,6\n7,8,9", "#N/A"),
        ("nothing here", "no table"),
        ("0,1,2\n1,5.5,1\n0.5,1,0", "number the columns"),
        ("0,5,3\n1,0.5,6\n2,8,9", "number the rows"),
        ("1,2,1,1\n2,4,2,1\n,,3,1", "line 3"),
        ("1,2,1\n2,4,2\n#N/A,#N/A,1", "#N/A"),
        ("1,2,1,peak\n2,4,2\n1,2,1", "'peak'"),
        ("1,2,1,a\n2,4,2,b\n1,2,1,c", "'a'"),
        ("[[1 2 ... 3]\n [4 5 ... 6]]", "left out"),
        ("[[[1,2],[3,4]],[[5,6],[7,8]]]", "three dimensions"),
        ("0,0,1\n0,1,2\n1,0,3\n1,1,4", "which is which"),
        ("x,y,v\n0,0,1\n0,1,2\n1,0,3\n2,2,4", "gaps"),
        ("1\n2\n1\n2\n4\n2\n1\n2\n1", "3 rows of 3"),
    ],
)
def test_doubt_is_reported(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_table(text.encode())


@pytest.mark.parametrize("shape", [(8, 8), (5, 9), (9, 5)])
def test_printed_and_numbered_arrays_keep_their_shape(shape):
    values = np.random.default_rng(0).random(shape) ** 9
    texts = [str(values), repr(values), str(values.tolist()), str(list(map(list, values)))]
    texts += ["\n".join(f"{n},{','.join(map(str, row))}" for n, row in enumerate(values))]
    texts += ["\n".join(" ".join(map(str, [n + 1.0, *row])) for n, row in enumerate(values))]
    for text in texts:
        np.testing.assert_allclose(parse_table(text.encode()), values, atol=1e-8)


@pytest.mark.parametrize("suffix", ["csv", "txt", "npy", "tif"])
def test_a_saved_kernel_reads_back(tmp_path, suffix):
    kernel = load_kernel("motion:length=9,angle=20")[1:]
    path = tmp_path / f"k.{suffix}"
    require_exact_format(path)
    with atomic_write(path) as file:
        write_kernel(file, path, kernel / kernel.sum())
    np.testing.assert_allclose(load_kernel(path), kernel / kernel.sum(), rtol=1e-14)


def test_an_image_is_a_kernel(tmp_path):
    Image.fromarray(np.uint8([[0, 50], [150, 200]])).convert("RGBA").save(tmp_path / "k.png")
    np.testing.assert_allclose(load_kernel(tmp_path / "k.png"), [[0, 0.125], [0.375, 0.5]])
    with pytest.raises(InputError, match="max_side"):
        load_kernel(tmp_path / "k.png", max_side=1)


@pytest.mark.parametrize("shape", [(70, 90), (6, 70, 90)])
@pytest.mark.parametrize("suffix", ["tif", "ome.tif", "npy", "fits"])
def test_the_limit_is_on_a_kernels_side_in_any_format(tmp_path, shape, suffix):
    kernel, path = np.random.default_rng(0).random(shape), tmp_path / f"k.{suffix}"
    as_tiff = partial(tifffile.imwrite, metadata={"axes": "ZYX"[-len(shape) :]})
    {"npy": np.save, "fits": fits.writeto}.get(suffix, as_tiff)(path, kernel)
    np.testing.assert_allclose(load_kernel(path, max_side=90), kernel / kernel.sum())
    with pytest.raises(InputError, match="is 90 pixels across"):
        load_kernel(path, max_side=89)


def test_a_kernel_that_is_too_deep_is_refused_with_its_true_size(tmp_path):
    np.save(tmp_path / "k.npy", np.ones((90, 7, 9)))
    with pytest.raises(InputError, match=r"k\.npy: its 90 pages of 9×7 pixels"):
        load_kernel(tmp_path / "k.npy", max_side=9)


def write_old_mat(path):
    cells = np.empty(2, object)
    cells[:] = np.ones((2, 2)), KERNEL
    scipy.io.savemat(path, {"psfs": cells, "note": "text", "scale": 3})


def write_new_mat(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        parts = [
            file.create_dataset(f"#refs#/{n}", data=a.T).ref
            for n, a in enumerate((np.ones((2, 2)), KERNEL))
        ]
        file.create_dataset("psfs", data=[parts], dtype=h5py.ref_dtype)


@pytest.mark.parametrize("write", [write_old_mat, write_new_mat])
def test_one_of_several_matlab_kernels_is_chosen(tmp_path, write):
    write(path := tmp_path / "k.mat")
    with pytest.raises(InputError, match=r"2 kernels .* k.mat:1"):
        load_kernel(path)
    for choice in ("2", "psfs{2}"):
        np.testing.assert_allclose(load_kernel(f"{path}:{choice}"), KERNEL / KERNEL.sum())
