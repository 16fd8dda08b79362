# Prices a report of the quota "monthly":
#
#   authd quota report monthly -period=previous >usage.csv && awk -f invoice.awk usage.csv
#
# The limit tells the plan. A namespace's name has no comma or quote, so each comma ends a cell.
BEGIN      { FS = ","; print "customer,period,plan,requests,amount" }
NR == 1    { next }
           { plan = "free"; amount = 0 }
$3 > 1000  { plan = "gold"; amount = 49 }
$3 > 25000 { plan = "enterprise"; amount = 500 + $2 * 0.01 }
           { printf "%s,%s,%s,%s,%.2f\n", $1, $5, plan, $2, amount }
