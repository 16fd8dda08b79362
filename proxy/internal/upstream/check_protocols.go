package upstream

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net/textproto"
	"strings"

	"github.com/authd-proxy/authd/internal/policy"
)

// protocolChecks are the ready-made checks. Their errors quote what a server says, since that goes to logs and terminals.
var protocolChecks = map[policy.CheckProtocol]func(io.ReadWriter, *policy.HealthCheck) error{
	policy.CheckPostgreSQL: checkPostgreSQL,
	policy.CheckMySQL:      checkMySQL,
	policy.CheckRedis:      checkRedis,
	policy.CheckSMTP:       checkSMTP,
}

var errNotPostgreSQL = errors.New("the answer is not PostgreSQL's")

// checkPostgreSQL begins a session, and passes if the server goes on to authentication.
func checkPostgreSQL(conn io.ReadWriter, check *policy.HealthCheck) error {
	const version3, terminate = "\x00\x03\x00\x00", "X\x00\x00\x00\x04"
	startup := version3 + "user\x00" + cmp.Or(check.User, "postgres") + "\x00database\x00postgres\x00application_name\x00authd-health-check\x00\x00"
	if _, err := conn.Write(append(binary.BigEndian.AppendUint32(nil, uint32(4+len(startup))), startup...)); err != nil {
		return err
	}
	kind, body, err := readPostgreSQLMessage(conn)
	if err != nil {
		return err
	}
	if kind == 'E' {
		return postgreSQLRefusal(body, check)
	}
	if kind != 'R' {
		return errNotPostgreSQL
	}
	// A server that asks for a password takes a silent close in its stride. One that asks for none has begun
	// a session, and would log a broken connection unless that is ended properly.
	if string(body) == "\x00\x00\x00\x00" {
		for err == nil && kind != 'Z' && kind != 'E' {
			kind, _, err = readPostgreSQLMessage(conn)
		}
		_, _ = io.WriteString(conn, terminate)
	}
	return nil
}

func readPostgreSQLMessage(conn io.Reader) (kind byte, body []byte, err error) {
	var head [5]byte
	if _, err := io.ReadFull(conn, head[:]); err != nil {
		return 0, nil, err
	}
	size := binary.BigEndian.Uint32(head[1:])
	if size < 4 || size > maxCheckedBody {
		return 0, nil, errNotPostgreSQL
	}
	body = make([]byte, size-4)
	_, err = io.ReadFull(conn, body)
	return head[0], body, err
}

// postgreSQLRefusal returns nil if the server has only turned away a user whom the config did not name.
func postgreSQLRefusal(body []byte, check *policy.HealthCheck) error {
	const invalidAuthorization = "28"
	fields := map[byte]string{}
	for field := range bytes.SplitSeq(body, []byte{0}) {
		if len(field) > 0 {
			fields[field[0]] = string(field[1:])
		}
	}
	if check.User == "" && strings.HasPrefix(fields['C'], invalidAuthorization) {
		return nil
	}
	return fmt.Errorf("the server answered %.120q", fields['M'])
}

// The first byte of a MySQL packet.
const (
	mysqlOK           = 0x00
	mysqlQuit         = 0x01
	mysqlGreeting     = 0x0a
	mysqlSwitchMethod = 0xfe
	mysqlError        = 0xff
)

var errNotMySQL = errors.New("the answer is not MySQL's")

// checkMySQL logs in with no password. It always finishes the handshake, because a server blocks a
// host that breaks off max_connect_errors of them.
func checkMySQL(conn io.ReadWriter, check *policy.HealthCheck) error {
	packet, number, err := readMySQLPacket(conn)
	switch {
	case err != nil:
		return err
	case packet[0] == mysqlError:
		return mysqlRefusal(packet)
	case packet[0] != mysqlGreeting:
		return errNotMySQL
	}
	packet, number, err = askMySQL(conn, number+1, mysqlLogin(cmp.Or(check.User, "authd")))
	if err == nil && packet[0] == mysqlSwitchMethod {
		packet, _, err = askMySQL(conn, number+1, nil)
	}
	switch {
	case err != nil:
		return err
	case packet[0] == mysqlOK:
		_ = writeMySQLPacket(conn, 0, []byte{mysqlQuit}) // the check has passed either way
		return nil
	case packet[0] != mysqlError:
		return errors.New("the server wants a password from the check's user")
	case check.User == "" && deniesMySQLAccess(packet):
		return nil
	}
	return mysqlRefusal(packet)
}

func mysqlLogin(user string) []byte {
	const longPassword, protocol41, secureConnection, pluginAuth = 0x1, 0x200, 0x8000, 0x80000
	const utf8, reservedSize = 33, 23
	login := binary.LittleEndian.AppendUint32(nil, longPassword|protocol41|secureConnection|pluginAuth)
	login = binary.LittleEndian.AppendUint32(login, maxCheckedBody)
	login = append(login, utf8)
	login = append(login, make([]byte, reservedSize)...)
	// The second zero is the length of the password.
	return append(login, user+"\x00\x00mysql_native_password\x00"...)
}

func askMySQL(conn io.ReadWriter, number byte, packet []byte) (answer []byte, answerNumber byte, _ error) {
	if err := writeMySQLPacket(conn, number, packet); err != nil {
		return nil, 0, err
	}
	return readMySQLPacket(conn)
}

func writeMySQLPacket(conn io.Writer, number byte, packet []byte) error {
	head := binary.LittleEndian.AppendUint32(nil, uint32(len(packet))|uint32(number)<<24)
	_, err := conn.Write(append(head, packet...))
	return err
}

// readMySQLPacket returns at least one byte, or an error.
func readMySQLPacket(conn io.Reader) (packet []byte, number byte, err error) {
	var head [4]byte
	if _, err := io.ReadFull(conn, head[:]); err != nil {
		return nil, 0, err
	}
	size := binary.LittleEndian.Uint32(head[:]) & 0xffffff
	if size == 0 || size > maxCheckedBody {
		return nil, 0, errNotMySQL
	}
	packet = make([]byte, size)
	_, err = io.ReadFull(conn, packet)
	return packet, head[3], err
}

func deniesMySQLAccess(packet []byte) bool {
	const accessDenied, accessDeniedNoPassword, secureTransportRequired = 1045, 1698, 3159
	if len(packet) < 3 {
		return false
	}
	code := binary.LittleEndian.Uint16(packet[1:])
	return code == accessDenied || code == accessDeniedNoPassword || code == secureTransportRequired
}

func mysqlRefusal(packet []byte) error {
	const codeEnd, stateSize = 3, len("#28000")
	message := packet[min(len(packet), codeEnd):]
	if len(message) >= stateSize && message[0] == '#' {
		message = message[stateSize:]
	}
	return fmt.Errorf("the server answered %.120q", message)
}

func checkRedis(conn io.ReadWriter, check *policy.HealthCheck) error {
	lines := newLineReader(conn)
	if check.Password != "" {
		login := []string{"AUTH", string(check.Password)}
		if check.User != "" {
			login = []string{"AUTH", check.User, string(check.Password)}
		}
		answer, err := askRedis(conn, lines, login...)
		if err != nil {
			return err
		} else if answer != "+OK" {
			// The answer is left out, since it may repeat the password.
			return errors.New("the server refused the check's password")
		}
	}
	answer, err := askRedis(conn, lines, "PING")
	if err == nil && answer != "+PONG" {
		return fmt.Errorf("the server answered %.120q", answer)
	}
	return err
}

func askRedis(conn io.Writer, lines *textproto.Reader, words ...string) (answer string, _ error) {
	command := fmt.Appendf(nil, "*%d\r\n", len(words))
	for _, word := range words {
		command = fmt.Appendf(command, "$%d\r\n%s\r\n", len(word), word)
	}
	if _, err := conn.Write(command); err != nil {
		return "", err
	}
	return lines.ReadLine()
}

func checkSMTP(conn io.ReadWriter, check *policy.HealthCheck) error {
	lines := newLineReader(conn)
	if err := expectSMTP(lines, "220"); err != nil {
		return err
	}
	if _, err := io.WriteString(conn, "EHLO "+cmp.Or(check.Host, "localhost")+"\r\n"); err != nil {
		return err
	}
	if err := expectSMTP(lines, "250"); err != nil {
		return err
	}
	// The check has passed, however the server takes its leave.
	_, _ = io.WriteString(conn, "QUIT\r\n")
	_, _ = lines.ReadLine()
	return nil
}

// expectSMTP reads one reply, which may have several lines.
func expectSMTP(lines *textproto.Reader, code string) error {
	for {
		line, err := lines.ReadLine()
		switch {
		case err != nil:
			return err
		case !strings.HasPrefix(line, code):
			return fmt.Errorf("the server answered %.120q", line)
		case !strings.HasPrefix(line, code+"-"):
			return nil
		}
	}
}

func newLineReader(conn io.Reader) *textproto.Reader {
	return textproto.NewReader(bufio.NewReader(io.LimitReader(conn, maxCheckedBody)))
}
