module github.com/authd-proxy/authd

go 1.26
