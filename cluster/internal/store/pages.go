package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/fnv"
	"io"
	"math"
	"slices"
)

// This file reads raft.db without bbolt, to check its structure. bbolt trusts
// every count and offset in a page, so one flipped bit can hide entries, bring
// deleted ones back, or have a page in use overwritten later. Its own Check misses
// the first two, and crashes on others in a goroutine that cannot be recovered.
//
// Pages have no checksums, but bbolt's layout is redundant enough to do without:
//
//   - Keys and values follow a page's table of elements with no gap, so every
//     count, offset and size can be worked out from the others.
//   - A branch's key is the first key of its child.
//   - Every page is either in the tree, once, or in the list of free pages, once.
//
// bbolt syncs a transaction's pages before it writes the meta page that leads to
// them, so all of this also holds after a crash.

// The sizes and flags of version 2 of bbolt's file format.
const (
	pageHeaderSize   = 16
	elementSize      = 16
	bucketHeaderSize = 16
	metaSize         = 64
	boltMagic        = 0xED0CDAED

	branchPage   = 0x01
	leafPage     = 0x02
	freelistPage = 0x10
	bucketValue  = 0x01

	// newDatabasePages is the size of a database before its first transaction.
	newDatabasePages = 4
)

var native = binary.NativeEndian

// metaPage is where one transaction left the database.
type metaPage struct{ pageSize, root, freelist, pages, transaction uint64 }

// pageWalker visits every page of a database.
type pageWalker struct {
	file io.ReaderAt
	meta metaPage
	// seen marks the pages that are accounted for.
	seen []bool
}

// element is one key of a page, with a leaf's value or a branch's child.
type element struct {
	key, value []byte
	flags      uint32
	child      uint64
}

// walkDatabase checks the structure of a database of size bytes, and gives visit
// each key of each bucket, in order. It returns the names of the buckets and the
// number of the last transaction.
func walkDatabase(file io.ReaderAt, size int64, visit func(bucket string, key, value []byte) error) (buckets []string, transaction uint64, err error) {
	meta, err := readLatestMeta(file)
	if err != nil {
		return nil, 0, err
	}
	if meta.pages < newDatabasePages || meta.pages > uint64(size)/meta.pageSize {
		return nil, 0, errors.New("the file is truncated")
	}
	w := &pageWalker{file: file, meta: meta, seen: make([]bool, meta.pages)}
	w.seen[0] = true
	w.seen[1] = true
	err = w.walkTree(meta.root, nil, inOrder(bucketValue, func(bucket element) error {
		name := string(bucket.key)
		buckets = append(buckets, name)
		return w.walkBucket(bucket.value, inOrder(0, func(e element) error { return visit(name, e.key, e.value) }))
	}))
	if err == nil {
		err = w.checkFreePages()
	}
	return buckets, meta.transaction, err
}

// readLatestMeta requires both meta pages to be valid. bbolt would fall back to the
// older one, and so forget an entry or a vote that the node has acknowledged. A crash
// cannot tear one: it is 80 bytes at the start of a sector, and a disk writes a sector whole.
func readLatestMeta(file io.ReaderAt) (metaPage, error) {
	first, err := readMeta(file, 0)
	if err != nil {
		return metaPage{}, err
	}
	second, err := readMeta(file, first.pageSize)
	if err != nil || second.transaction > first.transaction {
		return second, err
	}
	return first, nil
}

func readMeta(file io.ReaderAt, offset uint64) (metaPage, error) {
	data := make([]byte, metaSize)
	if _, err := file.ReadAt(data, int64(offset)+pageHeaderSize); err != nil {
		return metaPage{}, fmt.Errorf("a meta page cannot be read: %w", err)
	}
	sum := fnv.New64a()
	sum.Write(data[:56])
	meta := metaPage{
		pageSize:    uint64(native.Uint32(data[8:])),
		root:        native.Uint64(data[16:]),
		freelist:    native.Uint64(data[32:]),
		pages:       native.Uint64(data[40:]),
		transaction: native.Uint64(data[48:]),
	}
	if native.Uint32(data) != boltMagic || native.Uint64(data[56:]) != sum.Sum64() || meta.pageSize < pageHeaderSize+metaSize {
		return metaPage{}, errors.New("invalid database: a meta page fails its checksum")
	}
	return meta, nil
}

// inOrder returns a visitor that requires the elements of one tree to ascend and to have flags.
func inOrder(flags uint32, visit func(element) error) func(element) error {
	var last []byte
	return func(e element) error {
		if e.flags != flags || bytes.Compare(last, e.key) >= 0 {
			return errors.New("a key is out of order or of the wrong type")
		}
		last = e.key
		return visit(e)
	}
}

func (w *pageWalker) claim(id uint64) error {
	if id >= w.meta.pages || w.seen[id] {
		return fmt.Errorf("page %d is used twice or does not exist", id)
	}
	w.seen[id] = true
	return nil
}

// readPage claims and returns a page, with the pages that it overflows into.
func (w *pageWalker) readPage(id uint64) ([]byte, error) {
	if err := w.claim(id); err != nil {
		return nil, err
	}
	offset := int64(id * w.meta.pageSize)
	header := make([]byte, pageHeaderSize)
	if _, err := w.file.ReadAt(header, offset); err != nil {
		return nil, err
	}
	if native.Uint64(header) != id {
		return nil, fmt.Errorf("page %d has the wrong number", id)
	}
	overflow := uint64(native.Uint32(header[12:]))
	for extra := range overflow {
		if err := w.claim(id + 1 + extra); err != nil {
			return nil, err
		}
	}
	page := make([]byte, (1+overflow)*w.meta.pageSize)
	_, err := w.file.ReadAt(page, offset)
	return page, err
}

func pageType(page []byte) uint16  { return native.Uint16(page[8:]) }
func pageCount(page []byte) uint64 { return uint64(native.Uint16(page[10:])) }

// walkTree visits the leaves under a page. firstKey is what its parent says that it starts with, or nil at the root.
func (w *pageWalker) walkTree(id uint64, firstKey []byte, visit func(element) error) error {
	page, err := w.readPage(id)
	if err != nil {
		return err
	}
	elements, ok := parseElements(page)
	if ok && firstKey != nil {
		ok = len(elements) > 0 && bytes.Equal(elements[0].key, firstKey)
	}
	if !ok {
		return fmt.Errorf("page %d is inconsistent", id)
	}
	for _, e := range elements {
		if pageType(page) == branchPage {
			err = w.walkTree(e.child, e.key, visit)
		} else {
			err = visit(e)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// walkBucket visits a bucket, given its value in the root. A small bucket has its only page inside that value.
func (w *pageWalker) walkBucket(value []byte, visit func(element) error) error {
	if len(value) == bucketHeaderSize {
		return w.walkTree(native.Uint64(value), nil, visit)
	}
	errInline := errors.New("a bucket is inconsistent")
	if len(value) < bucketHeaderSize+pageHeaderSize {
		return errInline
	}
	page := value[bucketHeaderSize:]
	elements, ok := parseElements(page)
	if !ok || native.Uint64(value) != 0 || native.Uint64(page) != 0 || pageType(page) != leafPage {
		return errInline
	}
	for _, e := range elements {
		if err := visit(e); err != nil {
			return err
		}
	}
	return nil
}

// parseElements returns the elements of a branch or a leaf, and whether they are laid out as bbolt writes them.
func parseElements(page []byte) (elements []element, ok bool) {
	size := uint64(len(page))
	next := pageHeaderSize + pageCount(page)*elementSize
	if next > size || (pageType(page) != branchPage && pageType(page) != leafPage) {
		return nil, false
	}
	if pageCount(page) == 0 {
		// No offset can contradict this count. But bbolt writes a page into zeroed memory.
		return nil, !slices.ContainsFunc(page[pageHeaderSize:], func(b byte) bool { return b != 0 })
	}
	for i := range pageCount(page) {
		at := pageHeaderSize + i*elementSize
		var e element
		var valueSize uint64
		fields := page[at:]
		if pageType(page) == branchPage {
			e.child = native.Uint64(fields[8:])
		} else {
			e.flags = native.Uint32(fields)
			valueSize = uint64(native.Uint32(fields[12:]))
			fields = fields[4:]
		}
		keyEnd := next + uint64(native.Uint32(fields[4:]))
		if at+uint64(native.Uint32(fields)) != next || keyEnd+valueSize > size {
			return nil, false
		}
		e.key = page[next:keyEnd]
		next = keyEnd + valueSize
		e.value = page[keyEnd:next]
		elements = append(elements, e)
	}
	return elements, true
}

// checkFreePages requires the list of free pages to hold exactly those that the tree does not.
func (w *pageWalker) checkFreePages() error {
	if w.meta.freelist == math.MaxUint64 {
		return nil // there is no list, as after `bbolt surgery freelist abandon`, and bbolt makes one
	}
	page, err := w.readPage(w.meta.freelist)
	if err != nil {
		return err
	}
	count := pageCount(page)
	ids := page[pageHeaderSize:]
	if count == math.MaxUint16 { // too many for the header, so the count comes first
		count = native.Uint64(ids)
		ids = ids[8:]
	}
	if pageType(page) != freelistPage || count > uint64(len(ids)/8) {
		return errors.New("the list of free pages is inconsistent")
	}
	for i := range count {
		if err := w.claim(native.Uint64(ids[8*i:])); err != nil {
			return err
		}
	}
	if id := slices.Index(w.seen, false); id >= 0 {
		return fmt.Errorf("page %d is neither used nor free", id)
	}
	return nil
}
